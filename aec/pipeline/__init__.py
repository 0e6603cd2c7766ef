"""Joins the stages. Only these modules see a whole `Chain`."""
