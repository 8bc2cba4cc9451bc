"""An OAuth token server on loopback, which signs short-lived JSON web tokens."""

import json
import time
from base64 import b64encode, urlsafe_b64encode
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa

_SECONDS = 8


def _text(data):
    data = data if isinstance(data, bytes) else json.dumps(data).encode()
    return urlsafe_b64encode(data).rstrip(b"=").decode()


class Issuer:
    def __init__(self, client, secret):
        self._key, self._client, self.issued = rsa.generate_private_key(65537, 2048), client, []
        issuer, login = self, "Basic " + b64encode(f"{client}:{secret}".encode()).decode()
        modulus = _text(self._key.public_key().public_numbers().n.to_bytes(256))

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                self.answer(200, {"keys": [{"kty": "RSA", "kid": "1", "n": modulus, "e": "AQAB"}]})

            def do_POST(self):
                form = self.rfile.read(int(self.headers["Content-Length"]))
                if (
                    self.headers["Authorization"] != login
                    or form != b"grant_type=client_credentials"
                ):
                    return self.answer(401, {"error": "invalid_client"})
                issuer.issued.append(issuer.token(_SECONDS))
                return self.answer(200, {"access_token": issuer.issued[-1], "expires_in": _SECONDS})

            def answer(self, status, body):
                self.send_response(status)
                self.end_headers()
                self.wfile.write(json.dumps(body).encode())

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.address = f"http://127.0.0.1:{self._server.server_port}"

    def token(self, seconds):
        now = int(time.time())
        claims = {"sub": self._client, "aud": "kafka", "iat": now - 1000, "exp": now + seconds}
        signed = f"{_text({'alg': 'RS256', 'kid': '1'})}.{_text(claims)}"
        signature = self._key.sign(signed.encode(), padding.PKCS1v15(), hashes.SHA256())
        return f"{signed}.{_text(signature)}"

    def __enter__(self):
        Thread(target=self._server.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()
