"""Ways of estimating fibre directions. Each ends as an orientation field."""
