import hashlib
import http.server
import socket
import threading
import types

import pooch
import pytest

import sceam
from assessments import goa_pollock
from assessments.goa_pollock import _fetch


@pytest.fixture(autouse=True)
def files(monkeypatch, tmp_path):
    """Stand-ins for the four files, with a cache of the test's own and no proxy."""
    files = {name: name.encode() for name in _fetch.SHA256}
    monkeypatch.setattr(_fetch, "SHA256", {name: hashlib.sha256(files[name]).hexdigest() for name in files})
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache" / name)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    return files


@pytest.fixture
def server(files):
    requests = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            content = files.get(self.path[1:], b"")
            self.send_response(200 if content else 404)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

        def log_message(self, *args):
            """Keep the server out of the captured output."""

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as httpd:
        thread = threading.Thread(target=httpd.serve_forever, kwargs={"poll_interval": 0.01})
        thread.start()
        yield types.SimpleNamespace(url=f"http://127.0.0.1:{httpd.server_port}", requests=requests)
        httpd.shutdown()
        thread.join()


@pytest.fixture
def offline():
    # Bound but not listening, so nothing else can take the port.
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{closed.getsockname()[1]}/"


def test_it_downloads_once_and_repairs_the_cache(server, offline, files, tmp_path, capsys):
    folder = goa_pollock.fetch(base_url=server.url)
    assert folder.is_relative_to(tmp_path / "cache")
    assert "100%" in capsys.readouterr().err
    assert goa_pollock.fetch(base_url=offline) == folder
    (folder / _fetch.DAT_FILE).write_text("damaged")
    goa_pollock.fetch(base_url=server.url)
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == files
    assert len(server.requests) == 5


def test_an_edited_file_is_not_overwritten(server, tmp_path):
    (tmp_path / _fetch.DAT_FILE).write_text("my edits")
    with pytest.raises(sceam.InputError, match="move your copy away"):
        goa_pollock.fetch(tmp_path, base_url=server.url)
    assert (tmp_path / _fetch.DAT_FILE).read_text() == "my edits"


@pytest.mark.parametrize(("content", "message"), [(b"other", "published SHA-256"), (b"", "answered 404")])
def test_a_bad_download_is_not_kept(server, files, tmp_path, content, message):
    files[_fetch.DAT_FILE] = content
    with pytest.raises(sceam.InputError, match=message):
        goa_pollock.fetch(tmp_path, base_url=server.url)
    assert not list(tmp_path.iterdir())


def test_offline_it_says_what_to_put_where(offline, files, tmp_path):
    (tmp_path / _fetch.WORKBOOK).write_bytes(files[_fetch.WORKBOOK])
    with pytest.raises(sceam.InputError, match="could not be reached") as caught:
        goa_pollock.fetch(tmp_path, base_url=offline)
    assert str(tmp_path) in str(caught.value)
    assert {name for name in files if offline + name in str(caught.value)} == set(files) - {_fetch.WORKBOOK}


def test_a_file_in_place_of_the_folder(offline, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(sceam.InputError, match="Cannot keep"):
        goa_pollock.fetch(tmp_path / "file", base_url=offline)
