"""One join from Python: what was asked, is it safe, will it pay, carry it out."""
