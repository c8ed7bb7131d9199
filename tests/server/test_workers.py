import asyncio
import threading

from dynpbdw.server.process.workers import Workers


def test_an_errand_delays_only_the_call_that_wants_it_and_its_fault_is_dropped():
    async def main():
        workers, gate, done = Workers(2), threading.Event(), []

        def errand():
            gate.wait()
            done.append("errand")
            raise SystemExit

        first = await workers.run(threading.get_ident)
        workers.offer(errand)
        assert await workers.run(threading.get_ident) != first
        blocker = asyncio.ensure_future(workers.run(gate.wait))
        follower = asyncio.ensure_future(workers.run(done.append, "call", after=errand))
        await asyncio.sleep(0)
        gate.set()
        await asyncio.gather(blocker, follower)
        return done

    assert asyncio.run(main()) == ["errand", "call"]
