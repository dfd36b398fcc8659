"""One module or folder for each kind of sensor. None knows the others."""
