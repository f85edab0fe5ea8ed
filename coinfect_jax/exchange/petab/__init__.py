"""PEtab problems, as studies."""
