"""A real Mosquitto on a free loopback port, and a plain client of it."""

import getpass
import os
import shutil
import socket
import subprocess
import threading
import time

import paho.mqtt.client as paho
import pytest

HOST = "127.0.0.1"


def need(program, package):
    """The program's path. Without it the test is skipped, except in CI, which must run everything."""
    if path := shutil.which(program, path=f"{os.environ.get('PATH', '')}:/usr/sbin:/usr/local/sbin"):
        return path
    return (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {program}: apt install {package}")


def eventually(check, seconds=30):
    """Wait for `check` to give something true, and return it."""
    deadline = time.monotonic() + seconds
    while not (result := check()):
        assert time.monotonic() < deadline, f"still not so after {seconds} s"
        time.sleep(0.02)
    return result


class Mosquitto:
    """With its default limits, as a user's would be. `config` has further lines."""

    def __init__(self, folder, config=""):
        self._program = need("mosquitto", "mosquitto")
        with socket.create_server((HOST, 0)) as probe:
            self.port = probe.getsockname()[1]
        self.url = f"mqtt://{HOST}:{self.port}"
        self._config, self._log = folder / "mosquitto.conf", folder / "mosquitto.log"
        lines = [f"user {getpass.getuser()}", f"listener {self.port} {HOST}", config]
        if "allow_anonymous" not in config:
            lines.append("allow_anonymous true")
        if "persistence true" in config and "persistence_location" not in config:
            lines.append(f"persistence_location {folder}/")
        self._config.write_text("\n".join(lines) + "\n")
        self._process = None
        self._clients = []

    def start(self):
        with self._log.open("w") as log:
            self._process = subprocess.Popen([self._program, "-c", self._config], stdout=log, stderr=log)
        eventually(lambda: " running" in self._log.read_text() or self._process.poll() is not None)
        assert self._process.poll() is None, self._log.read_text()

    def log(self):
        return self._log.read_text()

    def stop(self):
        while self._clients:
            self._clients.pop().close()
        self._process.kill()
        self._process.wait()

    def restart(self):
        """In good order, so that with `persistence true` the sessions are saved. Only lasting clients come back."""
        self._process.terminate()
        self._process.wait()
        self.start()

    def client(self, subscribe=None, lasting_id=None):
        """A client that lasts until the broker stops. With `lasting_id` it has a session, and outlives `restart`."""
        self._clients.append(Client(self.port, subscribe, lasting_id))
        return self._clients[-1]


class Client:
    def __init__(self, port, subscribe, lasting_id=None):
        self.messages = []
        lasting = lasting_id is not None
        self._paho = paho.Client(
            paho.CallbackAPIVersion.VERSION2, lasting_id or "", clean_session=not lasting, reconnect_on_failure=lasting
        )
        self._paho.reconnect_delay_set(0.05, 0.2)
        self._paho.max_inflight_messages_set(0)
        self._paho.on_message = lambda _client, _data, message: self.messages.append(message)
        subscribed = threading.Event()
        self._paho.on_subscribe = lambda *_: subscribed.set()

        def on_connect(client, _data, flags, *_):
            if subscribe and not (flags.session_present and subscribed.is_set()):
                client.subscribe(subscribe, qos=1)

        self._paho.on_connect = on_connect
        self._paho.connect(HOST, port)
        self._paho.loop_start()
        eventually(self._paho.is_connected)
        assert not subscribe or subscribed.wait(30)

    def publish(self, messages, retain=False, qos=1):
        """Send (topic, payload) pairs without a pause, and wait until the broker has them."""
        receipts = [self._paho.publish(topic, payload, qos=qos, retain=retain) for topic, payload in messages]
        # While the broker is away paho keeps a message for later, but marks its receipt as failed.
        receipts[-1].rc = paho.MQTT_ERR_SUCCESS
        receipts[-1].wait_for_publish(60)
        assert receipts[-1].is_published()

    def close(self):
        self._paho.disconnect()
        self._paho.loop_stop()
