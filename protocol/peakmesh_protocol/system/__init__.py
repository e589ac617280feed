"""What every peakmesh program needs of its host: logging, exit statuses and safe file writes."""
