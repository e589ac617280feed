import asyncio
import re
import ssl
import subprocess
from base64 import b64encode
from hashlib import sha256

import pytest

from peakmesh_agent.devices.base import DriverContext
from support.driver_bench import METER, driving, web_server
from support.tools import need

SHELLY = {"id": 0, "total_act_power": 1500.5, "a_act_power": 2000.5, "a_current": 8.8}
SHELLY |= {"b_act_power": -500, "b_current": 2.2, "c_act_power": None}
P1 = {"active_power_w": -543, "active_power_l3_w": -543, "active_current_l3_a": 2.4}
P1 |= {"total_power_import_kwh": 13779.338, "montly_power_peak_w": 4100}
P1_V2 = {"power_w": 678, "current_l1_a": 3, "energy_import_kwh": 12, "monthly_power_peak_w": 2500}


def run(answer, device, check, folder, tls=None):
    async def story():
        async with (
            web_server(answer, tls) as url,
            driving(METER, {"driver": "http", "url": url} | device, folder) as link,
        ):
            await check(link)
        return link

    return asyncio.run(story())


@pytest.mark.parametrize(
    ("device", "path", "body", "expected"),
    [
        ({}, "/", "2.5", {"power_kw": 2.5}),
        ({"read": {"power_kw": {"path": "a.1", "scale": 2}}}, "/", {"a": [1, 3]}, {"power_kw": 6}),
        (
            {"preset": "shelly_pro_3em"},
            "/rpc/EM.GetStatus?id=0",
            SHELLY,
            {"power_kw": 1.5005, "power_l2_kw": -0.5, "current_l1_a": 8.8, "current_l2_a": -2.2},
        ),
        (
            {"preset": "homewizard_p1"},
            "/api/v1/data",
            P1,
            {"power_kw": -0.543, "current_l3_a": -2.4, "import_kwh": 13779.338, "peak_kw": 4.1},
        ),
        (
            {"preset": "homewizard_p1_v2"},
            "/api/measurement",
            P1_V2,
            {"power_kw": 0.678, "current_l1_a": 3, "import_kwh": 12, "peak_kw": 2.5},
        ),
    ],
)
def test_a_meter_is_read(tmp_path, device, path, body, expected):
    def answer(request):
        return (200, body) if request.path == path else (404, "")

    link = run(answer, device, lambda link: link.reads(**expected), tmp_path)
    assert link.heard[-1][0] == "power_kw"


def digest_is_right(request):
    said = dict(re.findall(r'(\w+)="?([^",]+)', request.headers.get("authorization", "")))

    def hashed(*parts):
        return sha256(":".join(parts).encode()).hexdigest()

    if "response" not in said:
        return False
    login, target = hashed("admin", "shelly", "sesame"), hashed("GET", request.path)
    return said["response"] == hashed(login, "1", said["nc"], said["cnonce"], "auth", target)


def has_login(text):
    return lambda request: request.headers.get("authorization") == text


@pytest.mark.parametrize(
    ("key", "challenge", "is_right"),
    [
        (
            "password_file",
            'Digest qop="auth", realm="shelly", nonce="1", algorithm=SHA-256',
            digest_is_right,
        ),
        ("password_file", "Basic", has_login(f"Basic {b64encode(b'admin:sesame').decode()}")),
        ("token_file", "Bearer", has_login("Bearer sesame")),
    ],
)
def test_a_login_comes_from_a_file_that_can_be_mended_while_it_runs(
    tmp_path, monkeypatch, key, challenge, is_right
):
    monkeypatch.setattr("peakmesh_agent.devices.http.client._REFUSED_RETRY_S", 0)
    (tmp_path / "secret").write_text("hunter2\n")

    def answer(request):
        return (200, "1") if is_right(request) else (401, "", f"WWW-Authenticate: {challenge}")

    async def check(link):
        await link.warns("refuses the login (HTTP 401)")
        (tmp_path / "secret").write_text("sesame\n")
        await link.reads(power_kw=1)

    link = run(answer, {key: "secret"}, check, tmp_path)
    assert "hunter2" not in str(link.warnings)


@pytest.mark.parametrize(
    ("reply", "words"),
    [
        (None, "did not answer within 0.5 s"),
        ((500, ""), "HTTP 500"),
        ((302, "", "Location: /elsewhere"), "HTTP 302"),
        ((200, "1" * 70_000), "sends over 65536 bytes"),
        (b"HTTP/1.0 200 OK\r\nContent-Length: 9\r\n\r\n1", "broke off"),
        ((200, "<html>"), "(unreadable)"),
        ((200, {"power_kw": 1e6}), "(absurd)"),
    ],
)
def test_a_bad_reply_is_named_and_outlived(tmp_path, monkeypatch, reply, words):
    monkeypatch.setattr("peakmesh_agent.devices.polling._RETRY_S", 0.05)
    replies = [reply]

    async def check(link):
        await link.warns(words)
        assert not link.heard
        replies.append((200, "3"))
        await link.reads(power_kw=3)

    run(lambda request: replies[-1], {"timeout_s": 0.5}, check, tmp_path)


def test_a_devices_own_certificate_is_trusted_only_as_told(tmp_path):
    subprocess.run(
        [
            *(need("openssl"), "req", "-x509", "-nodes", "-days", "1", "-subj", "/CN=appliance"),
            *("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1"),
            *("-keyout", "key.pem", "-out", "ca.pem"),
        ],
        cwd=tmp_path,
        check=True,
        capture_output=True,
    )
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "ca.pem", tmp_path / "key.pem")
    for device in ({}, {"ca_file": "ca.pem"}):
        run(
            lambda request: (200, "1"),
            device,
            lambda link: link.warns("CERTIFICATE"),
            tmp_path,
            tls,
        )
    device = {"ca_file": "ca.pem", "check_hostname": False}
    run(lambda request: (200, "1"), device, lambda link: link.reads(power_kw=1), tmp_path, tls)
    trusting = DriverContext(config=tmp_path / "agent.toml", place="").tls("ca.pem")
    assert not trusting.verify_flags & ssl.VERIFY_X509_STRICT
