"""The works that the methods come from, for docstrings, reports and the manual."""

import re

REFERENCES = {
    "armstrong2018": (
        "Armstrong, T. B. and Kolesár, M. (2018). Optimal inference in a class of regression "
        "models. Econometrica 86(2), 655-683."
    ),
    "barnard1999": (
        "Barnard, J. and Rubin, D. B. (1999). Small-sample degrees of freedom with multiple "
        "imputation. Biometrika 86(4), 948-955."
    ),
    "boruvka2018": (
        "Boruvka, A., Almirall, D., Witkiewitz, K. and Murphy, S. A. (2018). Assessing "
        "time-varying causal effect moderation in mobile health. Journal of the American "
        "Statistical Association 113(523), 1112-1121."
    ),
    "carter2017": (
        "Carter, A. V., Schnepel, K. T. and Steigerwald, D. G. (2017). Asymptotic behavior of a "
        "t-test robust to cluster heterogeneity. Review of Economics and Statistics 99(4), "
        "doi 10.1162/REST_a_00639."
    ),
    "chernozhukov2018": (
        "Chernozhukov, V., Chetverikov, D., Demirer, M., Duflo, E., Hansen, C., Newey, W. and "
        "Robins, J. (2018). Double/debiased machine learning for treatment and structural "
        "parameters. The Econometrics Journal 21(1), C1-C68."
    ),
    "huch2025": (
        "Huch, E., Nahum-Shani, I., Potter, L., Lam, C., Wetter, D. W. and Dempsey, W. (2025). "
        "Data integration methods for micro-randomized trials. Biometrics 81(2), "
        "doi 10.1093/biomtc/ujaf002."
    ),
    "mancl2001": (
        "Mancl, L. A. and DeRouen, T. A. (2001). A covariance estimator for GEE with improved "
        "small-sample properties. Biometrics 57(1), 126-134."
    ),
    "qian2021": (
        "Qian, T., Yoo, H., Klasnja, P., Almirall, D. and Murphy, S. A. (2021). Estimating "
        "time-varying causal excursion effects in mobile health with binary outcomes. Biometrika "
        "108(3), 507-527."
    ),
    "qian2025": (
        "Qian, T. (2025a). Distal causal excursion effects: modeling long-term effects of "
        "time-varying treatments in micro-randomized trials. Biometrics 81(4), "
        "doi 10.1093/biomtc/ujaf134."
    ),
    "qian2025b": (
        "Qian, T. (2025b). Dynamic causal mediation analysis for intensive longitudinal data. "
        "arXiv 2506.20027."
    ),
    "rubin1987": "Rubin, D. B. (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.",
}


def cite(*keys: str, in_text: bool = False) -> str:
    """Write "Huch et al. 2025", or for a sentence's subject "Huch et al. (2025)"."""
    citations = []
    for key in dict.fromkeys(keys):
        authors, year = REFERENCES[key].partition(")")[0].split(" (")
        surnames = re.findall(r"([\w-]{2,}), [A-Z]\.", authors)
        who = " and ".join(surnames) if len(surnames) < 3 else f"{surnames[0]} et al."
        citations.append(f"{who} ({year})" if in_text else f"{who} {year}")
    return "; ".join(citations)
