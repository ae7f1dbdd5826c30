import json

from alcmv_stream.forward.atlas import LOBES, load_atlas
from alcmv_stream.viewer.anatomy import readable_name
from tests.support.pages import run_in_node

CODES = [*load_atlas().names[1:], *LOBES, *(f"{lobe}-rh" for lobe in LOBES), "cuneus-lh@-5,-80,25"]
OWN_NAMES = ["hand", "my-lh", "<b>x</b>", "constructor", "unknown", "-lh", ""]


def test_every_code_has_a_name_of_its_own_and_other_text_stays():
    assert readable_name("rostralmiddlefrontal-lh") == "Left rostral middle frontal"
    assert readable_name("occipital") == "Occipital"
    assert readable_name(CODES[-1]) == "Left cuneus (-5, -80, 25)"
    names = [readable_name(code) for code in CODES]
    assert len(set(names)) == len(CODES)
    assert not set(names) & set(CODES)
    assert [readable_name(name) for name in OWN_NAMES] == OWN_NAMES


def test_pages_give_the_names_that_python_gives(tmp_path):
    texts = CODES + OWN_NAMES
    script = f"""import {{ readableName }} from "./names.js";
        console.log(JSON.stringify({json.dumps(texts)}.map(readableName)));"""
    assert run_in_node(tmp_path, script) == [readable_name(text) for text in texts]
