"""Files, devices and frameworks: everything between the canceller and the outside."""
