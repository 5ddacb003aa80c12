"""Published tables as Excel, CSV and XTbML."""
