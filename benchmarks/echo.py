"""The floor: the same server stack, answering each message with a ready-made one of a given size."""

import uvicorn
from fastapi import FastAPI, WebSocket

from dynpbdw.server.cli import listen, uvicorn_config
from dynpbdw.server.monitoring import logs
from dynpbdw.server.settings import Settings

app = FastAPI()


@app.websocket("/{size}")
async def echo(socket: WebSocket, size: int) -> None:
    await socket.accept()
    reply = bytes(size)
    async for _ in socket.iter_bytes():
        await socket.send_bytes(reply)


if __name__ == "__main__":
    listener = listen("127.0.0.1", 0)
    logs.configure("info")
    logs.log("listening", url=f"ws://127.0.0.1:{listener.getsockname()[1]}")
    uvicorn.Server(uvicorn_config(app, Settings())).run([listener])
