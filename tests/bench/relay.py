"""A TCP relay on loopback that delays what it carries. Its arguments are the delay, and pairs of ports FROM:TO."""

import asyncio
import sys
from contextlib import suppress
from functools import partial


async def carry(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, delay_seconds: float) -> None:
    loop = asyncio.get_running_loop()
    with suppress(OSError):
        while data := await reader.read(1 << 16):
            loop.call_later(delay_seconds, writer.write, data)
    loop.call_later(delay_seconds, writer.close)


async def join(port: int, delay_seconds: float, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    try:
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
    except OSError:
        writer.close()
        return
    await asyncio.gather(carry(reader, far_writer, delay_seconds), carry(far_reader, writer, delay_seconds))


async def main(delay_seconds: str, *pairs: str) -> None:
    for near, far in (map(int, pair.split(":")) for pair in pairs):
        await asyncio.start_server(partial(join, far, float(delay_seconds)), "127.0.0.1", near)
    await asyncio.Event().wait()


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        asyncio.run(main(*sys.argv[1:]))
