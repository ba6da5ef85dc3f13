"""The methods, a folder each, behind the protocol in `base`."""
