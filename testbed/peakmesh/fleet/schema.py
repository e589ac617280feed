"""The JSON Schema of the fleet file, made from the models that read it."""

from contextlib import suppress
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue, models_json_schema
from pydantic_core import core_schema

from peakmesh.fleet.definition import Placement
from peakmesh.fleet.session_files import EvSessions
from peakmesh_agent.config.device import Mqtt
from peakmesh_agent.config.live import Live
from peakmesh_agent.config.solver import Solver
from peakmesh_agent.config.tariff import Tariff
from peakmesh_agent.config.wiring import MAX_CIRCUITS, Circuit, Supply
from peakmesh_agent.devices import drivers
from peakmesh_agent.loads.kinds import BUILT_IN, find_kind, plug_ins
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.series import Series
from peakmesh_coordinator.graphs import Topology
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.types import MAX_LOADS, NAME_PATTERN

_TABLES: dict[str, type[BaseModel]] = {
    "horizon": Horizon,
    "topology": Topology,
    "solver": Solver,
    "tariff": Tariff,
    "live": Live,
    "mqtt": Mqtt,
}


class _ForToml(GenerateJsonSchema):
    """TOML has no null, and its times need no offset."""

    def nullable_schema(self, schema: core_schema.NullableSchema) -> JsonSchemaValue:
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> JsonSchemaValue:
        default = schema.get("default")
        if default is None:
            return self.generate_inner(schema["schema"])
        if isinstance(default, Series):
            return {**self.generate_inner(schema["schema"]), "default": default.to_table()}
        return super().default_schema(schema)

    def datetime_schema(self, schema: core_schema.DatetimeSchema) -> JsonSchemaValue:
        return {"type": "string"}

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def fleet_schema() -> dict[str, Any]:
    """With the kinds of the plug-ins that are installed."""
    kinds: dict[str, type[BaseModel]] = {"ev_sessions": EvSessions}
    for kind in (*BUILT_IN, *plug_ins()):
        with suppress(InputError):  # A broken plug-in is reported when a fleet uses it.
            kinds[kind] = find_kind(kind, "")
    devices: dict[str, type[BaseModel]] = {}
    for driver in (*drivers.BUILT_IN, *drivers.plug_ins()):
        with suppress(InputError):
            devices[driver] = drivers.find_settings(driver, "")
    inlined: list[type[BaseModel]] = [*kinds.values(), Placement]
    models: list[type[BaseModel]] = [*_TABLES.values(), Circuit, *inlined, *devices.values()]
    found, shared = models_json_schema(
        [(model, "validation") for model in models],
        ref_template="#/definitions/{model}",
        schema_generator=_ForToml,
    )
    definitions = shared["$defs"]
    names = {model: ref["$ref"].rpartition("/")[2] for (model, _), ref in found.items()}
    for driver, model in devices.items():
        own = definitions[names[model]]
        own["properties"]["driver"] = {"enum": [driver], "description": own.get("description", "")}
        if driver != "mqtt":
            own["required"] = sorted({"driver", *own.get("required", [])})
    definitions["Device"] = {"oneOf": [found[model, "validation"] for model in devices.values()]}
    loads = []
    for kind, model in sorted(kinds.items()):
        own = definitions[names[model]]
        properties = own["properties"] | definitions[names[Placement]]["properties"]
        properties |= {k: v for k, v in own["properties"].items() if k in Supply.model_fields}
        properties["kind"] = {"enum": [kind], "description": own.get("description", kind)}
        properties["name"] = {**properties["name"], "pattern": f"^{NAME_PATTERN}$"}
        loads.append(own | {"properties": properties})
    unused = {names[model] for model in inlined}
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "peakmesh fleet file",
        "type": "object",
        "required": ["horizon", "load"],
        "additionalProperties": False,
        "properties": {
            "format": {"enum": [1]},
            **{key: found[model, "validation"] for key, model in _TABLES.items()},
            "circuit": {
                "type": "array",
                "maxItems": MAX_CIRCUITS,
                "items": found[Circuit, "validation"],
            },
            "load": {
                "type": "array",
                "minItems": 1,
                "maxItems": MAX_LOADS,
                "items": {"oneOf": loads},
            },
        },
        "definitions": {name: each for name, each in definitions.items() if name not in unused},
    }
