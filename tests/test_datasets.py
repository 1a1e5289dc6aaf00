"""The example data: from a folder, from a loopback server, and offline."""

import http.server
import threading

import numpy as np
import pandas as pd
import pytest

from stgp import datasets


@pytest.fixture
def server(monkeypatch, tmp_path):
    """Serve `files` by name on loopback, and list the paths that were asked for."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            own.asked.append(self.path)
            body = own.files.get(self.path.rsplit("/")[-1])
            self.send_response(404 if body is None else 200)
            self.end_headers()
            self.wfile.write(body or b"")

    own = http.server.HTTPServer(("127.0.0.1", 0), Handler)
    own.files, own.asked = {}, []
    threading.Thread(target=own.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setattr(datasets, "_HOST", f"http://127.0.0.1:{own.server_port}")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("STGP_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("STGP_DATA", raising=False)
    yield own
    own.shutdown()
    own.server_close()


@pytest.mark.parametrize("name", datasets.__all__)
def test_tables_match_the_prepared_files(name, shared_data, server, monkeypatch):
    monkeypatch.setenv("STGP_DATA", str(shared_data / "source"))
    table, expected = getattr(datasets, name)(), pd.read_csv(*shared_data.glob(f"{name}.csv*"))
    assert table.attrs["credit"]
    assert not server.asked
    for column in table.select_dtypes(["number", "bool"]):
        rounding = 5e-5 if column == "emep" else 1e-5  # The file gives that four decimals.
        np.testing.assert_allclose(table[column] * 1.0, expected[column], 1e-5, rounding)
    for column in {"station", "site", "country", "type"} & {*table}:
        assert table[column].astype(str).tolist() == expected[column].astype(str).tolist()
    if name == "ny_grid":
        assert not table.duplicated(["cell", "date"]).any()
    elif "date" in table:
        assert table["date"].astype(str).tolist() == expected["date"].tolist()


def test_a_file_is_downloaded_once(shared_data, server):
    server.files["NYdata.txt.gz"] = (shared_data / "source" / "NYdata.txt.gz").read_bytes()
    pd.testing.assert_frame_equal(datasets.ny_ozone(), datasets.ny_ozone())
    assert server.asked == ["/" + datasets._FILES["ny_ozone"].address]


def test_failures_name_the_remedy(server, monkeypatch, tmp_path):
    server.files["NYdata.txt.gz"] = b"something else"
    with pytest.raises(OSError, match="did not match its hash"):
        datasets.ny_ozone()
    assert not list((tmp_path / "cache").iterdir())
    server.shutdown()
    server.server_close()
    with pytest.raises(OSError, match=r"If you are offline, put NYdata.txt.gz in .* STGP_DATA"):
        datasets.ny_ozone()
    (tmp_path / "NYdata.txt.gz").write_text("edited")
    monkeypatch.setenv("STGP_DATA", str(tmp_path))
    with pytest.raises(ValueError, match="is not the published file"):
        datasets.ny_ozone()
