"""Files on S3 and the web."""
