"""An instrument file from measurements in the laboratory or in flight."""
