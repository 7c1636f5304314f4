"""A person's anatomy: brain, tissues, registration, and the masks to track between."""
