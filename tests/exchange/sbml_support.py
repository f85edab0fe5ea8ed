"""Small SBML files, written by libSBML."""


def sbml_text(
    *, species, parameters=(), reactions=(), rate_rules=(), assignments=(), functions=(), rules=()
):
    """Level 3, version 2. A reaction is (reactant, product, rate), and a value of None is left unset."""
    import libsbml

    document = libsbml.SBMLDocument(3, 2)
    model = document.createModel()

    def make(kind, math=None, within=model, **fields):
        element = getattr(within, f"create{kind}")()
        for key, value in fields.items():
            if value is not None:
                getattr(element, f"set{key}")(value)
        if math:
            assert element.setMath(libsbml.parseL3FormulaWithModel(math, model)) == 0, math
        return element

    make("Compartment", Id="place", Size=1, Constant=True)
    for key, math in dict(functions).items():
        make("FunctionDefinition", math, Id=key)
    flags = {"HasOnlySubstanceUnits": True, "BoundaryCondition": False, "Constant": False}
    for key, amount in species.items():
        make("Species", Id=key, Compartment="place", InitialAmount=amount, **flags)
    for key, value in dict(parameters).items():
        make("Parameter", Id=key, Value=value, Constant=True)
    for key, (taken, made, rate) in dict(reactions).items():
        reaction = make("Reaction", Id=key, Reversible=False)
        for kind, member in (("Reactant", taken), ("Product", made)):
            if member:
                make(kind, within=reaction, Species=member, Stoichiometry=1, Constant=True)
        make("KineticLaw", rate, reaction)
    for key, math in dict(rules).items():
        make("Parameter", Id=key, Constant=False)
        make("AssignmentRule", math, Variable=key)
    for key, math in dict(rate_rules).items():
        make("RateRule", math, Variable=key)
    for key, math in dict(assignments).items():
        make("InitialAssignment", math, Symbol=key)
    return libsbml.writeSBMLToString(document)
