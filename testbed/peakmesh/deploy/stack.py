"""The file for `docker stack deploy`. Swarm takes each config and key to where it is needed."""

from hashlib import sha256
from pathlib import PurePath

from peakmesh.deploy.configs import GENERATED_HEADER, Table
from peakmesh.deploy.layout import Layout
from peakmesh.deploy.names import OBSERVER, service_of
from peakmesh.deploy.services import HOME, IMAGE_USER, PAGE_PORT, hardening, services, to_yaml
from peakmesh.fleet.definition import Fleet


def stack_text(
    fleet: Fleet, layout: Layout, texts: dict[PurePath, str], secrets: dict[PurePath, str]
) -> str:
    """`secrets` gives for each secret file a text that changes with it, and tells nothing of it."""
    networks: Table = {"fleet": {"driver": "overlay", "internal": True}}
    document: Table = {"services": {}, "networks": networks}
    document |= {"volumes": {}, "configs": {}, "secrets": {}}

    for service in services(fleet, layout):
        name = service.name
        table = service.common()
        document["services"][name] = table
        table["networks"] = ["fleet"]
        if service.is_load:
            table["volumes"] = [f"{name}-state:{HOME}/state"]
            document["volumes"][f"{name}-state"] = {}
        if service.outside:
            table["networks"].append("outside")
            networks["outside"] = {"driver": "overlay"}
        port = PAGE_PORT if service.folder == OBSERVER else service.device_port
        if port:
            table["ports"] = [{"target": port, "published": port, "mode": "host"}]
        finishes = service.is_load and not fleet.live
        table["deploy"] = {
            "endpoint_mode": "dnsrr",  # A name gives the container's address, with no balancer.
            "resources": {"limits": {"memory": f"{service.memory_mib}M"}},
            "restart_policy": {"condition": "on-failure" if finishes else "any", "delay": "1s"},
        }
    owner = {"uid": str(IMAGE_USER), "gid": str(IMAGE_USER), "mode": 0o400}
    for kind, files in [("configs", texts), ("secrets", secrets)]:
        for path, content in files.items():
            name = service_of(path.parent.name)
            # Swarm never changes a config or a secret, so new content needs a new name.
            source = f"{name}-{sha256(f'{path} {content}'.encode()).hexdigest()[:8]}"
            document[kind][source] = {"file": f"./{path}"}
            mounts = document["services"][name].setdefault(kind, [])
            mounts.append({"source": source, "target": f"{HOME}/{path.name}", **owner})
    defaults = hardening() | {"user": f"{IMAGE_USER}:{IMAGE_USER}"}
    return to_yaml(GENERATED_HEADER + 'version: "3.8"\n', defaults, document)
