"""Finding which agent is of which type.

`regression` fits the law of a labelling, and gives the evidence for one over another. `splits`,
`moves`, `search` and `sorting` search the labellings: by how agents respond, and then also by how
they act. `identities` checks that the runs agree, and `verdict` and `law` make the result.
"""
