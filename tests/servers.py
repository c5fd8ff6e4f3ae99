"""A web server on loopback, which lists no folders."""

import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer


@contextmanager
def serving(folder, admits=lambda request: True):
    """Yields the server's host and port. A request that it does not admit gets status 401."""

    class Handler(SimpleHTTPRequestHandler):
        def send_head(self):
            return super().send_head() if admits(self) else self.send_error(401)

        def list_directory(self, path):
            self.send_error(403)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
