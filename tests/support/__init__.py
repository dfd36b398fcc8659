"""Truth for the tests, made with PROJ, GDAL and closed forms, and none of the product's geometry."""
