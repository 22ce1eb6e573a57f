"""Reads, writes, watches or locks one file through Rimlock's proxies."""

import argparse
import asyncio
import os
import signal
import sys

from session import RimlockError, Session


def say(*words: object) -> None:
    print(*words, flush=True)


async def run(proxies: str, grace: float, command: str, path: str, value: str) -> None:
    if task := asyncio.current_task():
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
    async with Session(proxies.split(","), on_status=say, grace_seconds=grace) as session:
        if command == "get":
            say(await session.get(path))
        elif command == "put":
            await session.put(path, os.fsencode(value))
        elif command == "watch":
            async for contents in session.watch(path):
                say(contents)
        else:
            async with session.lock(path) as sequencer:
                say("holding", sequencer)
                # Real work would go here, and only while the status is "safe".
                while session.status != "expired":
                    await asyncio.sleep(0.1)
                raise RimlockError("CODE_SESSION_LOST", "the lock is lost")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("command", choices=["get", "put", "watch", "lock"])
    parser.add_argument("path")
    parser.add_argument("value", nargs="?", default="")
    parser.add_argument("--proxies", default=os.environ.get("RIMLOCK_ENDPOINTS", "127.0.0.1:7400"))
    parser.add_argument("--grace", type=float, default=45.0, metavar="SECONDS")
    try:
        asyncio.run(run(**vars(parser.parse_args())))
    except RimlockError as error:
        sys.exit(f"{error.code}: {error}")
    except (KeyboardInterrupt, asyncio.CancelledError):
        pass


if __name__ == "__main__":
    main()
