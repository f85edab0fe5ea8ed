"""SBML and PEtab. They need the extra `exchange`."""
