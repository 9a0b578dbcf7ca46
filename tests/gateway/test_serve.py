from tests.gateway.serving import serving


def test_serve_stops_cleanly_on_sigterm(site, tmp_path):
    with serving(site, tmp_path) as api:
        assert api.get("/nowhere").json()["code"] == "not_found"
        api.process.terminate()
        assert api.process.wait(60) == 0
        assert "Traceback" not in api.process.log.read_text()
