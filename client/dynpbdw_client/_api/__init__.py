"""The clients. The blocking and the asyncio one are thin adapters on modules that do no I/O."""
