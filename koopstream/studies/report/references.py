"""The papers that a paragraph on methods may cite."""

_REFERENCES = {
    "Efron 1979": "B. Efron, Ann. Statist. 7, 1 (1979).",
    "Lloyd 1982": "S. Lloyd, IEEE Trans. Inf. Theory 28, 129 (1982).",
    "McGibbon and Pande 2015": "R. T. McGibbon and V. S. Pande, J. Chem. Phys. 142, 124105 (2015).",
    "Nüske et al. 2017": "F. Nüske et al., J. Chem. Phys. 146, 094104 (2017).",
    "Pérez-Hernández and Noé 2016": "G. Pérez-Hernández and F. Noé, J. Chem. Theory Comput. 12, 6118 (2016).",
    "Pérez-Hernández et al. 2013": "G. Pérez-Hernández et al., J. Chem. Phys. 139, 015102 (2013).",
    "Prinz et al. 2011": "J.-H. Prinz et al., J. Chem. Phys. 134, 174105 (2011).",
    "Röblitz and Weber 2013": "S. Röblitz and M. Weber, Adv. Data Anal. Classif. 7, 147 (2013).",
    "Schwantes and Pande 2013": "C. R. Schwantes and V. S. Pande, J. Chem. Theory Comput. 9, 2000 (2013).",
    "Shirts and Chodera 2008": "M. R. Shirts and J. D. Chodera, J. Chem. Phys. 129, 124105 (2008).",
    "Wu et al. 2016": "H. Wu, F. Paul, C. Wehmeyer and F. Noé, Proc. Natl. Acad. Sci. USA 113, E3221 (2016).",
}


def references_of(text: str) -> list[str]:
    return [reference for citation, reference in _REFERENCES.items() if citation in text]


def with_references(text: str) -> str:
    return "\n".join([text, "", *references_of(text), ""])
