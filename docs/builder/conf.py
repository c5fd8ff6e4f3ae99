"""Sphinx's settings."""

from daskpanel import __version__

project = html_title = "daskpanel"
release = __version__
extensions = ["myst_parser", "docs.builder.extension"]
exclude_patterns = ["files"]
nitpicky = True
smartquotes = False  # quotes in the text are mostly Python's

myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 4
myst_dmath_allow_space = myst_dmath_allow_digits = False  # so that amounts of money are not mathematics

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = html_show_copyright = html_use_index = False
