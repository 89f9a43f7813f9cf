"""Each step of the linker, on small programs."""

import re
from textwrap import dedent

import pytest

from tests.hardware.rig import wired
from tests.runtimes.unix_port import run_micropython
from ubms_host.device.linker import link, short_names
from ubms_host.sim.virtual import VirtualBoard


def run_linked(**modules):
    """What `main` prints, and the linked text of each file."""
    texts = {f"ubms/{name}.py": dedent(text).encode() for name, text in modules.items()}
    files = link({"ubms/__init__.py": b""} | texts, "rp2")
    with VirtualBoard(*wired(), files | {"main.py": b"from ubms.app import main\nmain()"}) as board:
        board.run(0.1)
        assert not board.crashes
        printed = board.read().decode().splitlines()[0]
    return printed, {path[5:-3]: with_long_names(files, path) for path in files if path.endswith(".py")}


def with_long_names(files, path):
    long = {new: old for old, new in short_names(files, path).items()}
    return re.sub(r"(?<![.\w])\w+", lambda word: long.get(word[0], word[0]), files[path].decode())


def test_a_constant_is_folded_into_other_modules_by_name_and_by_attribute():
    printed, texts = run_linked(
        limits="LOW = const(-3)\nHIGH = const(LOW * -2)",
        app="from ubms import limits\nfrom ubms.limits import LOW\ndef main(): print(limits.HIGH - LOW**2)",
    )
    assert printed == "-3"
    assert texts.keys() == {"__init__", "app"}
    assert "LOW" not in texts["app"]


def test_globals_of_one_name_stay_apart_from_each_other_and_from_locals_and_builtins():
    printed, _ = run_linked(
        left="def step(): return 1\ndef total(): return 10\ndef max(): return 100",
        right="def step(): return 2",
        app="""
            from ubms import left
            from ubms.right import step
            def main():
                total = left.total()
                print(left.step(), step(), total, left.max(), max(3, 4))
        """,
    )
    assert printed == "1 2 10 100 4"


def test_a_module_imported_in_a_function_stays_a_file_and_shares_the_rest():
    printed, texts = run_linked(
        shared="SEEN = []",
        late="from ubms import shared\ndef see(): shared.SEEN.append(1)",
        app="from ubms.shared import SEEN\ndef main():\n from ubms import late\n late.see()\n print(SEEN)",
    )
    assert printed == "[1]"
    assert texts.keys() == {"__init__", "app", "late"}


def test_private_attributes_survive_inheritance_and_keywords_keep_their_names():
    printed, texts = run_linked(
        parent="class Parent:\n def __init__(self, first, second): self._kept, self._also = first, second",
        app="""
            from ubms.parent import Parent
            class Child(Parent):
                def get(self):
                    self._own = 3
                    return self._also, self._kept
            def main(): print(Child(1, second=2).get())
        """,
    )
    assert printed == "(2, 1)"
    assert "first" not in texts["app"]
    assert "_kept" not in texts["app"]


OVERLAID = {
    "heap": "def unload(): pass",
    "parts": """
        WORDS = ("words of the set-up",)
        def only_at_boot(): return len(WORDS)
        def behind_a_stored_function(): return 2
        def stored(): return behind_a_stored_function()
        class Base:
            def __init__(self): self.three = 3
        class Part(Base):
            def __init__(self):
                super().__init__()
                self.one, self.call = only_at_boot(), stored
                self.tune()
            def tune(self): self.four = 4
            def total(self): return self.one + self.call() + self.three + self.four
    """,
    "setup": "from ubms.parts import Part\ndef build(): return Part()",
    "app": """
        import sys
        from ubms import heap
        from ubms.parts import Part
        def _build():
            from ubms.setup import build
            return build()
        def main():
            part = _build()
            heap.unload()
            loaded = "ubms.setup" in sys.modules
            print(part.total(), isinstance(part, Part), loaded, _build().total())
    """,
}


def test_an_overlay_takes_all_that_only_it_needs_and_can_be_loaded_again():
    printed, texts = run_linked(**OVERLAID)
    assert printed == "10 True False 10"
    for cold in ("words of the set-up", "only_at_boot", "__init__", "tune"):
        assert cold in texts["setup"]
        assert cold not in texts["app"]


def test_a_function_that_an_overlay_stores_stays_with_all_that_it_calls():
    _, texts = run_linked(**OVERLAID)
    assert "def behind_a_stored_function" in texts["app"]
    assert "def stored" in texts["app"]


def test_attributes_keep_their_values_when_objects_share_some_names_and_modules_share_others():
    printed, texts = run_linked(
        app="""
            import sys
            class Left:
                def __init__(self): self.alone, self.shared, self.platform, self.count = 1, 2, 3, 4
            class Right:
                def __init__(self): self.other, self.more, self.shared, self._call = 5, 6, 7, abs
                def minus(self): return self._call(-8)
            def main():
                left, right = Left(), Right()
                shared = [each.shared for each in (left, right)]
                print(left.alone, shared, left.platform, left.count, right.other, right.more, right.minus(),
                      sys.platform, [0, 0].count(0))
        """
    )
    assert printed == "1 [2, 7] 3 4 5 6 8 rp2 2"
    assert ".shared" not in texts["app"]


def test_a_method_is_called_directly_only_where_no_other_could_be_meant():
    printed, texts = run_linked(
        app="""
            class Plain:
                def value(self): return 1
                def fixed(self): return 10
            class Other(Plain):
                def value(self): return super().value() + 1
            class Apart:
                def value(self): return 3
            def of_plain(part: Plain): return part.value() + part.fixed()
            def of_either(first):
                part = Plain()
                if not first:
                    part = Apart()
                return part.value()
            def main(): print(of_plain(Plain()), of_plain(Other()), of_either(True), of_either(False))
        """
    )
    assert printed == "11 12 1 3"
    assert "Plain.fixed(_0)" in texts["app"]


def test_the_names_that_replace_attributes_hash_to_consecutive_slots_on_micropython():
    app = b"class Part:\n def __init__(self): self.a = self.b = self.c = 0\ndef main(): Part()"
    linked = link({"ubms/__init__.py": b"", "ubms/app.py": app}, "rp2")["ubms/app.py"]
    names = re.findall(r"self\.(\w+)", linked.decode())
    hashes = run_micropython(f"print(sorted(hash(name) & 255 for name in {names}))").stdout
    assert hashes == "[1, 2, 3, 4]\n"  # the linker adds one for the object's kind


@pytest.mark.parametrize(
    "app", ["import ubms.part", "from ubms import part\nprint(part)", "def f():\n global x"]
)
def test_what_the_linker_cannot_follow_is_refused(app):
    with pytest.raises(ValueError, match=r"linker|as a value"):
        run_linked(part="", app=app)


def test_a_swap_stays_in_the_one_form_that_does_not_allocate():
    printed, texts = run_linked(app="def main():\n a, b = 1, (2, 3)\n a, b = b, a\n print(a, b)")
    assert printed == "(2, 3) 1"
    assert "a, b = b, a" in texts["app"]


def test_four_values_are_assigned_one_by_one_unless_one_reads_another():
    printed, texts = run_linked(
        app="def main():\n a, b, c, d = 1, 2, 3, 4\n a, b, c, d = d, c, b, a\n print(a, b, c, d)"
    )
    assert printed == "4 3 2 1"
    assert "    d = 4\n" in texts["app"]
