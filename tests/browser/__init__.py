"""Tests in Chromium, which `make test-pages` runs."""
