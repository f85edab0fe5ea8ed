import http.server
import threading

import pytest
from support import SIR, write

import coinfect_jax as cj

TABLE = b"day,cases\n1,5\n2,3\n3,8\n"


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    asked = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            body = {"/page": b"<!DOCTYPE html><p>Sign in", "/empty": b""}.get(self.path, TABLE)
            self.send_response(404 if self.path == "/gone" else 200)
            self.send_header("Content-Length", str(len(body) + 100 * (self.path == "/short")))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as running:
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{running.server_port}", asked
        running.shutdown()


def study(folder, url):
    write(folder / "model.toml", SIR)
    return write(
        folder / "study.toml",
        f'model = "model.toml"\nuntil = 3\n[observe.cases]\nfile = "downloads/cases.csv"\nurl = "{url}"\n'
        'time = "day"\nvalue = "cases"\nmean = "infection"\nnoise = "poisson"\n',
    )


def test_fetches_once(server, tmp_path):
    path = study(tmp_path, server[0] + "/cases")
    for _ in range(2):
        assert cj.load_study(path).data["cases"].values.tolist() == [5, 3, 8]
    assert server[1] == ["/cases"]
    assert (tmp_path / "downloads" / "cases.csv").read_bytes() == TABLE


@pytest.mark.parametrize("address", ["/gone", "/short", "/page", "/empty"])
def test_a_failed_download_leaves_no_file_and_says_where_to_put_one(address, server, tmp_path):
    with pytest.raises(cj.InputError, match=r"by hand and save it as .*cases\.csv"):
        cj.load_study(study(tmp_path, server[0] + address))
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["model.toml", "study.toml"]


def test_data_folder_is_searched_instead(server, tmp_path):
    write(tmp_path / "mine" / "flu" / "cases.csv", TABLE.replace(b"8", b"9"))
    loaded = cj.load_study(study(tmp_path, server[0]), data=tmp_path / "mine")
    assert loaded.data["cases"].values.tolist() == [5, 3, 9] and not server[1]
