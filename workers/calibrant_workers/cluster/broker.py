"""Connections to Redis, and the workers that are listed there."""

import json
import re
from dataclasses import asdict
from typing import Any
from urllib.parse import parse_qsl, quote, urlencode, urlsplit

import redis
from celery import Celery
from redis.connection import parse_url

from calibrant_core.errors import InputError, ServiceError, suggestion
from calibrant_core.redaction import without_password
from calibrant_workers.pool import WorkerInfo

PREFIX = "calibrant:4"
"""It changes with the messages' form, so that a worker of another release takes no work."""
TASK = "calibrant.run_chunk"
KEEP_SECONDS = 24 * 3600
_WORKERS = f"{PREFIX}:workers"
_SOCKET = {"socket_timeout": 10, "socket_connect_timeout": 5, "socket_keepalive": True}
_TUNABLE = (*_SOCKET, "health_check_interval", "retry_on_timeout", "client_name")
_TLS = (
    *("ssl_ca_certs", "ssl_ca_path", "ssl_certfile", "ssl_keyfile", "ssl_password"),
    *("ssl_cert_reqs", "ssl_check_hostname", "ssl_ciphers"),
)
_SETTING = "CALIBRANT_BROKER_URL"


def queue_name(pool: str) -> str:
    return f"{PREFIX}:pool:{pool}"


def _options(url: str) -> dict[str, Any]:
    """Read in one place, since Celery would read the same URL in another way."""
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("redis", "rediss") and re.fullmatch(r"/?\d*/?", parts.path)
        options: dict[str, Any] = parse_url(url)  # type: ignore[no-untyped-call]
    except ValueError:  # whose words may hold a part of the password
        usable = False
    if not usable or parts.fragment or re.search(r"(^|&)[^=]*@", parts.query):
        raise InputError(
            "must be a Redis URL, such as redis://:password@host:6379/0. Percent-encode any "
            "`/`, `?`, `#` or `[` in the password.",
            source=_SETTING,
        )
    known = ["db", "username", "password", *_TUNABLE, *_TLS * (parts.scheme == "rediss")]
    for name, _ in parse_qsl(parts.query):
        if name not in known:
            raise InputError(
                f"has an unknown option, {name}. {suggestion(name, known)}", source=_SETTING
            )
    if options.get("socket_timeout", 10) < 2:
        raise InputError("needs a socket_timeout of 2 seconds or more.", source=_SETTING)
    return _SOCKET | options


def client_for(url: str) -> redis.Redis:
    """It connects when it is first used."""
    return redis.Redis.from_pool(redis.ConnectionPool(protocol=2, **_options(url)))


def at_host(url: str, host: str) -> str:
    parts = urlsplit(url)
    login, at, _ = parts.netloc.rpartition("@")
    return parts._replace(netloc=f"{login}{at}{_place(host, parts.port)}").geturl()


def _place(host: str, port: int | None) -> str:
    return f"{f'[{host}]' if ':' in host else host}:{port or 6379}"


def unusable(url: str, error: Exception) -> str:
    return f"Redis at {without_password(url)} cannot be used: {str(error).rstrip('.')}."


def connect(url: str) -> redis.Redis:
    client = client_for(url)
    try:
        client.ping()
    except (redis.RedisError, OSError) as error:
        advice = f"Check that it is running, or correct {_SETTING}."
        raise ServiceError(f"{unusable(url, error)} {advice}") from None
    return client


def _for_celery(options: dict[str, Any], scheme: str) -> str:
    login = ":".join(quote(options.get(name, ""), safe="") for name in ("username", "password"))
    place = _place(options.get("host", "localhost"), options.get("port"))
    # Left to itself, kombu accepts any certificate.
    tls = {"ssl_cert_reqs": "required"} | {name: options[name] for name in _TLS if name in options}
    query = f"?{urlencode(tls)}" * (scheme == "rediss")
    return f"{scheme}://{login}@{place}/{options.get('db', 0)}{query}"


class _OnOurBroker(Celery):  # type: ignore[misc]
    """Whatever CELERY_BROKER_URL says, which may be there for another application."""

    def connection_for_read(self, _: object = None, **options: Any) -> Any:
        return super().connection_for_read(self.conf.our_broker, **options)

    def connection_for_write(self, _: object = None, **options: Any) -> Any:
        return super().connection_for_write(self.conf.our_broker, **options)


def celery_app(url: str) -> Celery:
    options = _options(url)
    ours = _for_celery(options, urlsplit(url).scheme)
    tuned = {name: options[name] for name in _TUNABLE if name in options}
    app = _OnOurBroker("calibrant", broker=ours, set_as_current=False)
    app.conf.update(
        # Redis never renews a late ack's timeout, so a long run would be started again and again.
        # Tasks are acked early, and the coordinator sends again what falls silent.
        task_acks_late=False,
        worker_disable_prefetch=True,
        task_ignore_result=True,
        accept_content=["json"],
        worker_enable_remote_control=False,
        task_publish_retry=False,
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        # A Redis that is full, a replica or strict refuses commands, and may not do so for long.
        broker_channel_error_retry=True,
        broker_transport_options=tuned | {"ack_emulation": False},
        our_broker=ours,
    )
    return app


def transaction(client: redis.Redis) -> Any:
    """Commands that are sent together, and that no other client sees half done."""
    return client.pipeline()


def now(client: redis.Redis) -> float:
    """By the one clock that all parts share."""
    seconds, microseconds = client.time()
    return float(seconds + microseconds / 1e6)


def announce(client: redis.Redis, worker: WorkerInfo) -> None:
    client.hset(_WORKERS, worker.name, json.dumps([now(client), asdict(worker)]))


def withdraw(client: redis.Redis, name: str) -> None:
    client.hdel(_WORKERS, name)


def live_workers(client: redis.Redis, silence: float) -> list[WorkerInfo]:
    present = now(client)
    workers = []
    for seen, fields in map(json.loads, client.hvals(_WORKERS)):
        if present - seen <= silence:
            workers.append(WorkerInfo(**fields))
        else:
            withdraw(client, fields["name"])
    return sorted(workers, key=lambda worker: worker.name)
