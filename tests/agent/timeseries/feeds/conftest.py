from support.feed_server import feed_server
from support.mqtt_bench import bench, mosquitto
from support.provisioned_site import site

__all__ = ["bench", "feed_server", "mosquitto", "site"]
