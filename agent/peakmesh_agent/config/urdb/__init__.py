"""US tariffs from the Utility Rate Database (URDB), turned into the keys of `[tariff]`."""
