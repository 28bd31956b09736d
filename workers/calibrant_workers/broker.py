"""What lies where in Redis. Nothing there is the only copy of anything."""

import json
from dataclasses import asdict
from urllib.parse import urlsplit

import redis
from celery import Celery

from calibrant_core.addresses import without_password
from calibrant_core.errors import InputError, ServiceError
from calibrant_workers.pool import WorkerInfo

TASK = "calibrant.run_chunk"
KEEP_SECONDS = 24 * 3600
WORKER_SILENCE_SECONDS = 10
_WORKERS = "calibrant:workers"
_SOCKET = {"socket_timeout": 10, "socket_connect_timeout": 5, "socket_keepalive": True}


def queue_name(pool: str) -> str:
    return f"calibrant.pool.{pool}"


def bundle_key(digest: str) -> str:
    return f"calibrant:bundle:{digest}"


def cancel_key(chunk_id: str) -> str:
    return f"calibrant:cancel:{chunk_id}"


def connect(url: str) -> redis.Redis:
    if urlsplit(url).scheme not in ("redis", "rediss"):
        problem = "must be a Redis URL, such as redis://host:6379/0."
        raise InputError(problem, source="CALIBRANT_BROKER_URL")
    try:
        client: redis.Redis = redis.Redis.from_url(url, protocol=2, **_SOCKET)
        client.ping()
    except ValueError as error:
        raise InputError(f"{error}.", source="CALIBRANT_BROKER_URL") from None
    except redis.RedisError as error:
        raise ServiceError(
            f"Redis at {without_password(url)} cannot be reached: {error} "
            "Start it, or correct CALIBRANT_BROKER_URL."
        ) from None
    return client


def celery_app(url: str) -> Celery:
    app = Celery("calibrant", broker=url, set_as_current=False)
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
        broker_transport_options=dict(_SOCKET),
    )
    return app


def announce(client: redis.Redis, worker: WorkerInfo) -> None:
    client.hset(_WORKERS, worker.name, json.dumps([client.time()[0], asdict(worker)]))


def withdraw(client: redis.Redis, name: str) -> None:
    client.hdel(_WORKERS, name)


def live_workers(client: redis.Redis) -> list[WorkerInfo]:
    now = client.time()[0]
    workers = []
    for seen, fields in map(json.loads, client.hvals(_WORKERS)):
        if now - seen <= WORKER_SILENCE_SECONDS:
            workers.append(WorkerInfo(**fields))
        else:
            withdraw(client, fields["name"])
    return sorted(workers, key=lambda worker: worker.name)
