from support.observed_site import site, until

__all__ = ["site", "until"]
