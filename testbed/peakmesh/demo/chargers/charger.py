"""A charger's behaviour: what it answers, and what it has to tell. There is no I/O here."""

from collections import deque
from datetime import UTC, datetime

from peakmesh.demo.chargers.outlet import Outlet
from peakmesh.demo.chargers.profiles import Payload, Profile, ProfileStack, parse_time
from peakmesh.demo.chargers.quirks import Quirks

_ACCEPTED, _REJECTED = {"status": "Accepted"}, {"status": "Rejected"}
_ENERGY = "Energy.Active.Import.Register"
_UNSUPPORTED = {"current": ["Power"], "energy": ["Power", "Current"], "none": ["Power", "Current"]}


class Charger:
    """Its owner calls `step` as time passes, sends what is in `outbox`, and passes on each answer.

    Cars run `speed` times faster than real time. The charger's clock and its profiles do not.
    """

    def __init__(self, outlets: dict[int, Outlet], quirks: Quirks, speed: float = 1) -> None:
        self.outlets = outlets
        self.quirks = quirks
        self.stack = ProfileStack(quirks)
        self.outbox: deque[tuple[str, Payload]] = deque(maxlen=100)  # Kept while offline.
        self.configuration = {
            "ChargeProfileMaxStackLevel": str(quirks.max_stack_level),
            "MeterValueSampleInterval": "60",
            "MeterValuesSampledData": _ENERGY,
            "NumberOfConnectors": str(max(outlets)),
            "SupportedFeatureProfiles": "Core,RemoteTrigger,SmartCharging",
        }
        if quirks.claimed_units:
            self.configuration["ChargingScheduleAllowedChargingRateUnit"] = quirks.claimed_units
        self._speed = speed
        self._real_s = 0.0
        self._clock_error_s = quirks.clock_error_s
        self._booted = False
        self._told: dict[int, str] = {}  # Each connector's status.
        self._sampled_s = 0.0
        self.reboot()

    @property
    def power_kw(self) -> float:
        return sum(outlet.power_kw for outlet in self.outlets.values())

    def reboot(self) -> None:
        """Transactions end, and their profiles with them. The others are in flash."""
        for outlet in self.outlets.values():
            outlet.began_s = outlet.transaction_id = None
        self.stack.clear(None, "TxProfile")
        self._clock_error_s = self.quirks.clock_error_s
        self._booted = False
        self._told.clear()
        self.outbox.clear()
        boot = {"chargePointVendor": "peakmesh", "chargePointModel": "simulated"}
        self.outbox += [("BootNotification", boot), ("DataTransfer", {"vendorId": "peakmesh"})]

    def step(self, real_s: float) -> None:
        seconds = min(real_s - self._real_s, 5) * self._speed
        self._real_s = real_s
        for number, outlet in self.outlets.items():
            if outlet.car is None and outlet.transaction_id is not None:
                self._stop(number)
            elif self._booted and not self.quirks.needs_remote_start:
                self._start(number)
            outlet.step(seconds, self._limit_amps(number))
            if self._booted and self._told.get(number) != outlet.status:
                self._tell_status(number)
        every_s = float(self.configuration["MeterValueSampleInterval"])
        if real_s - self._sampled_s >= every_s:
            self._sampled_s = real_s
            for number, outlet in self.outlets.items():
                if outlet.power_kw:  # Like many, it sends none while idle.
                    self._tell_meter_values(number)

    def take_answer(self, action: str, request: Payload, answer: Payload) -> None:
        if "currentTime" in answer and self.quirks.sets_its_clock:
            self._clock_error_s = parse_time(answer["currentTime"]) - self._real_s
        if action == "BootNotification":
            self._booted = True
        elif action == "StartTransaction":
            self.outlets[request["connectorId"]].transaction_id = answer.get("transactionId")

    def answer(self, action: str, request: Payload) -> Payload | None:
        """None for an action that it does not know."""
        number = request.get("connectorId", 1)
        outlet = self.outlets.get(number)
        match action:
            case "GetConfiguration":
                keys = [
                    k for k in request.get("key", self.configuration) if k in self.configuration
                ]
                values = [
                    {"key": k, "readonly": False, "value": self.configuration[k]} for k in keys
                ]
                return {"configurationKey": values}
            case "ChangeConfiguration":
                accepted = self._configure(request["key"], request["value"])
            case "SetChargingProfile":
                profile = Profile(number, request["csChargingProfiles"])
                accepted = self.stack.set(profile, outlet.transaction_id if outlet else None)
            case "ClearChargingProfile":
                found = self.stack.clear(
                    request.get("connectorId"), request.get("chargingProfilePurpose")
                )
                return _ACCEPTED if found else {"status": "Unknown"}
            case "GetCompositeSchedule" if outlet and self.quirks.tells_its_limit:
                amps = min(self._limit_amps(number), outlet.max_amps)
                period = {"startPeriod": 0, "limit": round(amps, 1)}
                schedule = {"chargingRateUnit": "A", "chargingSchedulePeriod": [period]}
                return {**_ACCEPTED, "connectorId": number, "chargingSchedule": schedule}
            case "RemoteStartTransaction":
                accepted = outlet is not None and self._start(number)
            case "TriggerMessage":
                accepted = outlet is not None and self._trigger(request["requestedMessage"], number)
            case _:
                return None
        return _ACCEPTED if accepted else _REJECTED

    @property
    def _now_s(self) -> float:
        return self._real_s + self._clock_error_s

    def _stamp(self) -> str:
        return datetime.fromtimestamp(self._now_s, UTC).isoformat(timespec="seconds")

    def _limit_amps(self, number: int) -> float:
        outlet = self.outlets[number]
        return self.stack.amps(number, self._now_s, outlet.began_s or self._now_s, outlet.volts)

    def _configure(self, key: str, value: str) -> bool:
        if key == "MeterValueSampleInterval":
            acceptable = value.isdigit() and int(value) >= self.quirks.shortest_sample_s
        else:
            lacking = _UNSUPPORTED.get(self.quirks.meter, [])
            acceptable = key == "MeterValuesSampledData" and not any(w in value for w in lacking)
        if acceptable:
            self.configuration[key] = value
        return acceptable

    def _trigger(self, message: str, number: int) -> bool:
        if message == "StatusNotification":
            self._tell_status(number)
        elif message == "MeterValues":
            self._tell_meter_values(number)
        elif message == "Heartbeat":
            self.outbox.append(("Heartbeat", {}))
        return message in ("StatusNotification", "MeterValues", "Heartbeat")

    def _start(self, number: int) -> bool:
        outlet = self.outlets[number]
        if outlet.status != "Preparing":
            return False
        outlet.began_s = self._now_s
        start = {"connectorId": number, "idTag": "demo", "timestamp": self._stamp()}
        self.outbox.append(("Authorize", {"idTag": "demo"}))
        self.outbox.append(("StartTransaction", start | {"meterStart": _wh(outlet)}))
        return True

    def _stop(self, number: int) -> None:
        outlet = self.outlets[number]
        stop = {"transactionId": outlet.transaction_id, "timestamp": self._stamp()}
        self.outbox.append(("StopTransaction", stop | {"meterStop": _wh(outlet)}))
        outlet.began_s = outlet.transaction_id = None
        self.stack.clear(number, "TxProfile")

    def _tell_status(self, number: int) -> None:
        status = self._told[number] = self.outlets[number].status
        message = {"connectorId": number, "errorCode": "NoError", "status": status}
        self.outbox.append(("StatusNotification", message | {"timestamp": self._stamp()}))

    def _tell_meter_values(self, number: int) -> None:
        if self.quirks.meter == "none":
            return
        outlet = self.outlets[number]
        values = outlet.sampled_values(self.configuration["MeterValuesSampledData"], self.quirks)
        message: Payload = {
            "connectorId": number,
            "meterValue": [{"timestamp": self._stamp(), "sampledValue": values}],
        }
        if outlet.transaction_id is not None:
            message["transactionId"] = outlet.transaction_id
        self.outbox.append(("MeterValues", message))


def _wh(outlet: Outlet) -> int:
    return round(1000 * outlet.energy_kwh)
