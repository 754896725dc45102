"""The real commands against a test's engine, over a real control socket and in this process."""

import asyncio
from contextlib import suppress

from typer.testing import CliRunner

from supercharger.cli import app
from supercharger.daemon import control_server
from supercharger.daemon.cache.service import Caching
from supercharger.daemon.commands import Commands
from supercharger.daemon.links import link_to
from supercharger.daemon.speakers import Speakers


def run(network, folder, arguments):
    """`reload` reads config.toml in the folder. The switches count no packets."""
    engine, socket = network.engine, folder / "control.sock"

    async def serve():
        links = [link_to(engine, n, lambda: None) for n in range(len(network.switches))]
        speakers = Speakers(engine.config, bool, bool, lambda event: None)
        path = folder / "config.toml"
        commands = Commands(engine, links, speakers, path, speakers.configure, lambda: network.now)
        commands = commands.by_name
        commands["cache"] = Caching(engine, links, lambda: None).cache
        async with control_server.serving(socket, commands):
            environment = {"SUPERCHARGER_SOCKET": str(socket)}
            command = asyncio.to_thread(CliRunner().invoke, app, arguments, env=environment)
            task = asyncio.create_task(command)
            while not task.done():
                network.settle()
                with suppress(TimeoutError):
                    await asyncio.wait_for(asyncio.shield(task), 0.02)
            return task.result()

    return asyncio.run(serve())
