from support.provisioned_site import site

__all__ = ["site"]
