"""The weighted scenario set, and where its loss matrix lives."""
