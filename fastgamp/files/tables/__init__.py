"""Tables. Libraries parse them, and these modules find their outline and what their cells mean."""
