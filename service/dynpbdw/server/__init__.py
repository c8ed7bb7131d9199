"""The service: routes, streams, session ownership and stores. It holds no mathematics."""
