"""The papers that can be reproduced. Each has a module of its name with a function `tables(*, full, seed)`."""

CITATIONS = {
    "tilke": "Tilke (2006)",
    "glasserman-li": "Glasserman and Li (2005)",
    "dunkel-weber": "Dunkel and Weber (2007)",
    "grundke": "Grundke (2009)",
    "chan-kroese": "Chan and Kroese (2009)",
    "huang": "Huang, Oosterlee and Mesters (2007)",
}
