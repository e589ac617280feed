from support.mqtt_bench import bench, mosquitto

__all__ = ["bench", "mosquitto"]
