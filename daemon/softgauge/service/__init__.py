"""The engine behind MQTT and HTTP."""
