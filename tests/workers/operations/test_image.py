"""The image's install and start commands, run natively. It takes a package index, so set
TEST_IMAGE=1 to run it.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import httpx
import pytest

from tests.builders import invoice
from tests.harness import eventually, logged
from tests.workers.operations import deployment
from tests.workers.operations.helpers import free_port

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not os.environ.get("TEST_IMAGE"), reason="TEST_IMAGE is not set"),
]
PREFIX = "/opt/creditnotes"


@pytest.fixture
def installed(tmp_path):
    """The folder of programs that the build stage makes, from only the files that it copies."""
    source, prefix = tmp_path / "src", tmp_path / "opt"
    source.mkdir()
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for verb, rest in deployment.image_stages()[0]:
        if verb == "COPY":
            *names, target = rest.split()
            for origin in (deployment.ROOT / name for name in names):
                (shutil.copytree if origin.is_dir() else shutil.copy)(origin, source / target)
        elif verb == "RUN":
            script = rest.replace(PREFIX, str(prefix))
            subprocess.run(
                script, shell=True, check=True, cwd=source, env=os.environ | {"PATH": path}
            )
    shutil.rmtree(source)
    return prefix / "bin"


async def test_the_image_installs_and_serves_as_it_is_deployed(
    installed, processes, empty_database
):
    ports = {"8000": str(free_port()), "9464": str(free_port())}
    image = {k: v for k, v in deployment.image_variables().items() if k != "PATH"}
    processes.variables |= image | {
        "CREDITNOTES_DATABASE_URL": empty_database,
        "CREDITNOTES_HTTP_HOST": "127.0.0.1",
        "CREDITNOTES_HTTP_WAIT_SECONDS": "50",
        "CREDITNOTES_HTTP_PORT": ports["8000"],
        "CREDITNOTES_MONITOR_HOST": "127.0.0.1",
        "CREDITNOTES_MONITOR_PORT": ports[image["CREDITNOTES_MONITOR_PORT"]],
    }
    (program,) = json.loads(dict(deployment.image_stages()[-1])["ENTRYPOINT"])
    services = deployment.compose_services()

    def start(*arguments):
        return processes.start(*arguments, command=[installed / program])

    assert not list(installed.parent.glob("lib/*/site-packages/rattler"))
    assert start(*services["migrate"]["command"]).wait(120) == 0
    making = start("keys", "create", "billing", "--scope", "publish", "--scope", "read", "--json")
    assert making.wait(120) == 0
    key = json.loads(making.log.read_text())["key"]
    running = {name: start(*services[name]["command"]) for name in ("gateway", "worker")}
    await logged(running["gateway"], "Listening on")
    await logged(running["worker"], "serving health checks")

    def is_healthy(name):
        _, python, flag, script = services[name]["healthcheck"]["test"]
        port = "8000" if name == "gateway" else "9464"
        assert f":{port}/" in script
        script = script.replace(f":{port}/", f":{ports[port]}/")
        return not subprocess.run([installed / python, flag, script]).returncode

    async with httpx.AsyncClient(trust_env=False, timeout=60) as client:
        for name, pod in deployment.pods().items():
            await eventually(lambda name=name: is_healthy(name))
            (container,) = pod["spec"]["containers"]
            url = f"http://127.0.0.1:{ports[str(container['ports'][0]['containerPort'])]}"
            for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
                assert (await client.get(url + container[probe]["httpGet"]["path"])).is_success
        answer = await client.post(
            f"http://127.0.0.1:{ports['8000']}/v1/messages?wait=true",
            json=invoice(),
            headers={"Authorization": f"Bearer {key}"},
        )
    assert answer.json()["status"] == "done"
    for name, process in running.items():
        process.terminate()
        assert process.wait(60) == 0
        assert not is_healthy(name)
