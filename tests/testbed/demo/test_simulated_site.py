import subprocess
import sys

from pymodbus.client import ModbusTcpClient

from peakmesh.commands.init import TEMPLATES
from peakmesh.demo.site import main
from support.mqtt_bench import free_port, wait_for


def car_park(folder, meter_port, host="127.0.0.1"):
    text = (TEMPLATES / "car-park.toml").read_text("utf-8")
    text = text.replace("5020", str(meter_port)).replace(":9000", f":{free_port()}")
    (folder / "fleet.toml").write_text(text.replace('"127.0.0.1"', f'"{host}"'), "utf-8")
    return folder / "fleet.toml"


def test_the_guides_meter_shows_the_building_and_then_the_unplanned_load(tmp_path):
    port = free_port()
    arguments = [sys.executable, "-m", "peakmesh.demo.site", car_park(tmp_path, port)]
    site = subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL)
    client = ModbusTcpClient("127.0.0.1", port=port, timeout=30)

    def power_kw():
        words = client.read_holding_registers(40070, count=23).registers
        assert words[0] == 203
        return round(words[18] * 10 ** words[22] / 1000)

    try:
        wait_for(client.connect)
        assert power_kw() == 8
        site.stdin.write(b"\n")
        site.stdin.close()
        wait_for(lambda: power_kw() == 28)
    finally:
        client.close()
        site.terminate()
    assert site.wait() == 0


def test_it_does_not_stand_in_for_a_meter_on_another_host(tmp_path, capsys):
    assert main([str(car_park(tmp_path, 502, "meter.example"))]) == 2
    assert "there is no main meter to simulate" in capsys.readouterr().err
