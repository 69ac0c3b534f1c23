"""Builds probe.c as an FMU. `python building.py FOLDER COMPILER HEADERS` cross-compiles it for the tests in Wine."""

import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

PARAMETER, OUTPUT = 'causality="parameter" variability="fixed"', 'causality="output"'
VARIABLES = [  # the name, the value reference, the type, its kind, and its values
    ("a", 0, "Real", PARAMETER, 'start="0"'),
    ("b", 1, "Real", PARAMETER, 'start="0"'),
    ("k", 2, "Real", f'{PARAMETER} description="Rate of decay"', 'start="1" min="0" max="9" unit="1/s"'),
    ("u", 3, "Real", 'causality="input"', 'start="0" unit="W/m2"'),
    ("x", 4, "Real", f'{OUTPUT} initial="exact"', 'start="1"'),
    ("der(x)", 5, "Real", "", 'derivative="{state}"'),
    ("cost", 6, "Real", OUTPUT, ""),
    ("wall.layer[1].d", 7, "Real", PARAMETER, 'start="0" min="0" max="1"'),
    ("area", 8, "Real", 'causality="calculatedParameter" variability="fixed"', ""),
    ("wall.layer[1].T", 9, "Real", "", ""),
    ("count", 20, "Integer", PARAMETER, 'start="0"'),
    ("fault", 21, "Integer", PARAMETER, 'start="0"'),
    ("flag", 22, "Boolean", PARAMETER, 'start="false"'),
    ("mode", 23, "Enumeration", PARAMETER, 'declaredType="Mode" start="1"'),
]
ITEMS = '<Item name="off" value="1"/><Item name="on" value="2"/>'
EXPERIMENT = '<DefaultExperiment startTime="0" stopTime="1" stepSize="0.125"/>'
FMI_2 = """<fmiModelDescription fmiVersion="2.0" modelName="Probe" guid="1" numberOfEventIndicators="0">{interfaces}
<TypeDefinitions><SimpleType name="Mode"><Enumeration>{items}</Enumeration></SimpleType></TypeDefinitions>{experiment}
<ModelVariables>{variables}</ModelVariables>
<ModelStructure><Derivatives><Unknown index="6"/></Derivatives></ModelStructure></fmiModelDescription>"""
FMI_3 = """<fmiModelDescription fmiVersion="3.0" modelName="Probe" instantiationToken="1">{interfaces}
<TypeDefinitions><EnumerationType name="Mode">{items}</EnumerationType></TypeDefinitions>{experiment}
<ModelVariables>{variables}
<Float64 name="d" valueReference="10" {parameter} start="0 0"><Dimension start="2"/></Float64>
<String name="folder" valueReference="24" {parameter}><Start value=""/></String>
<Float64 name="pair" valueReference="25"><Dimension start="2"/><Alias name="both"/></Float64></ModelVariables>
<ModelStructure><ContinuousStateDerivative valueReference="5"/></ModelStructure></fmiModelDescription>"""


def description(version, interfaces):
    if version == 2:
        more = [("d[1]", 10, "Real", PARAMETER, 'start="0"'), ("d[2]", 11, "Real", PARAMETER, 'start="0"')]
        listed = [*VARIABLES, *more, ("folder", 24, "String", PARAMETER, 'start=""')]
        form = '<ScalarVariable name="{0}" valueReference="{1}" {3}><{2} {4}/></ScalarVariable>'
    else:
        listed = [
            (*each[:2], {"Real": "Float64", "Integer": "Int32"}.get(each[2], each[2]), *each[3:]) for each in VARIABLES
        ]
        form = '<{2} name="{0}" valueReference="{1}" {3} {4}/>'
    return (FMI_2 if version == 2 else FMI_3).format(
        interfaces="".join(f'<{each} modelIdentifier="probe"/>' for each in interfaces),
        variables="\n".join(form.format(*each) for each in listed).format(state=5 if version == 2 else 4),
        items=ITEMS,
        experiment=EXPERIMENT,
        parameter=PARAMETER,
    )


def compiled(folder, version, compiler, headers):
    library, source = Path(folder, f"probe{version}.library"), Path(__file__).with_name("probe.c")
    names = re.findall(r"#define (fmi\d\w+) +fmi\dFullName", (headers / f"fmi{version}Functions.h").read_text("utf-8"))
    unused = set(names) - set(re.findall(r"\w+", source.read_text()))  # FMPy loads them all
    export = "__declspec(dllexport)" * ("mingw" in compiler)
    (stubs := library.with_suffix(".c")).write_text(
        "".join(f"{export} int {name}() {{ return 3; }}" for name in unused)
    )
    subprocess.run(
        [compiler, "-shared", "-fPIC", f"-DFMI={version}", f"-I{headers}", source, stubs, "-o", library], check=True
    )
    return library


def build(path, version, interfaces=("ModelExchange", "CoSimulation"), system=None):
    import fmpy

    headers = Path(fmpy.__file__).with_name("c-code")
    ready = os.environ.get("PROBE_LIBRARIES")
    library = Path(ready, f"probe{version}.library") if ready else compiled(path.parent, version, "gcc", headers)
    system = system or (fmpy.platform if version == 2 else fmpy.platform_tuple)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("modelDescription.xml", description(version, interfaces))
        archive.write(library, f"binaries/{system}/probe{fmpy.sharedLibraryExtension}")
    return path


if __name__ == "__main__":
    for version in (2, 3):
        compiled(sys.argv[1], version, sys.argv[2], Path(sys.argv[3]))
