"""Each flag, defined once. Inputs are text, since `Path` would fold the slashes in an address."""

from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option


def _flag(panel: str, text: str, *names: str, **options: Any) -> Any:
    return Option(*names, help=text, rich_help_panel=panel, show_default=False, **options)


_INPUT, _NAVIGATION, _GRID, _OUTPUT, _RUNNING = "Input", "Navigation", "Grid", "Output", "Running"
_TELEMETRY, _SIMULATION, _STRIPES, _THERMAL = "Telemetry", "Simulation", "Stripes", "Detector lines"
_BLUR, _BANDS, _COLOUR, _REGISTRATION = "Blur", "Bands", "Colour", "Registration"

Inputs = Annotated[
    list[str], Argument(metavar="INPUT", help="A file, or the bands or segments of one frame.", show_default=False)
]
Bands = Annotated[
    list[str] | None, _flag(_INPUT, "Bands to keep: names or numbers from 1, with commas.", "--bands", metavar="LIST")
]
Reader = Annotated[str | None, _flag(_INPUT, "The satpy reader, if it is not recognised.", metavar="NAME")]
Nodata = Annotated[
    float | None,
    _flag(_INPUT, "The stored number of missing pixels, if the file does not declare it.", metavar="VALUE"),
]
Mask = Annotated[str | None, _flag(_INPUT, "An image that is 0 where the input's pixels are missing.", metavar="FILE")]
ReferenceNodata = Annotated[float | None, _flag(_INPUT, "As --nodata, for the reference.", metavar="VALUE")]
ReferenceMask = Annotated[str | None, _flag(_INPUT, "As --mask, for the reference.", metavar="FILE")]
Geometry = Annotated[
    Literal["auto", "grid", "rpc", "polynomial", "affine", "quadratic", "cubic", "thin-plate"],
    _flag(_INPUT, "What places a raster: its grid, its RPC, or a fit to its control points."),
]
Longitude = Annotated[float | None, _flag(_INPUT, "The satellite's longitude, east positive.", metavar="DEG")]
Satellite = Annotated[str | None, _flag(_INPUT, "Look longitude and sweep up by name.", metavar="NAME")]
Sweep = Annotated[Literal["x", "y"] | None, _flag(_INPUT, "The sweep axis: x for GOES, y (the default) for others.")]
Latitude = Annotated[float | None, _flag(_INPUT, "The satellite's latitude, if not geostationary.", metavar="DEG")]
Height = Annotated[float | None, _flag(_INPUT, "The satellite's height, if not geostationary.", metavar="METRES")]
Time = Annotated[str | None, _flag(_INPUT, "When the frame began (UTC), if the file does not say.", metavar="ISO")]
ViewpointTle = Annotated[
    str | None,
    _flag(_INPUT, "Take the position from two-line elements; --satellite picks among many.", "--tle", metavar="FILE"),
]
ViewpointInstrument = Annotated[
    str | None,
    _flag(
        _INPUT,
        "The scanner of a plain picture of a pass, or another for a raw acquisition.",
        "--instrument",
        metavar="NAME|FILE",
    ),
]
NorthUp = Annotated[bool, _flag(_INPUT, "The station has turned the picture of a pass north up.", "--north-up")]
PixelAngle = Annotated[
    str | None, _flag(_INPUT, "A picture's scale: one angle, or those between ROWS,COLUMNS.", metavar="MICRORADIANS")
]
Centre = Annotated[
    str | None, _flag(_INPUT, "The sub-satellite point, from 0. The default is the middle.", metavar="ROW,COLUMN")
]
Cgms = Annotated[
    str | None,
    _flag(_INPUT, "A picture's scale and centre, as in an xRIT header.", "--cgms", metavar="CFAC,LFAC,COFF,LOFF"),
]
AnimationFrame = Annotated[str | None, _flag(_INPUT, "The frame of an animation, from 1, or all.", metavar="N|all")]
FrameInterval = Annotated[
    float | None, _flag(_INPUT, "The time between an animation's frames; --time is the first's.", metavar="MINUTES")
]

Method = Annotated[
    Literal["auto", "limb", "coast", "history", "none"],
    _flag(_NAVIGATION, "What to navigate by. The default is the limb, then shorelines.", "--navigate"),
]
Band = Annotated[
    str | None,
    _flag(_NAVIGATION, "The band to measure: a name, or a number from 1.", "--navigate-band", metavar="BAND"),
]
Matcher = Annotated[
    Literal["gradient", "mask"], _flag(_NAVIGATION, "How landmarks are matched. The default is gradient.")
]
History = Annotated[
    Path | None, _flag(_NAVIGATION, "Forecast from this history, and add the frame to it.", metavar="FILE")
]
Temperatures = Annotated[
    list[str] | None,
    _flag(_NAVIGATION, "A reading for the forecast; may be repeated.", "--temperature", metavar="NAME=VALUE"),
]
Orientation = Annotated[
    Literal[
        "upright", "mirrored", "flipped", "upside-down", "turned-left", "turned-right", "transposed", "antitransposed"
    ]
    | None,
    _flag(
        _NAVIGATION,
        "Which way up the picture is: upright, mirrored, flipped, upside-down, turned-left, turned-right, transposed "
        "or antitransposed. By default the shorelines decide.",
        metavar="NAME",
    ),
]
ForecastMethod = Annotated[
    Literal["auto", "carry", "sinusoid", "linear"],
    _flag(_NAVIGATION, "How --history forecasts. Usually leave it auto."),
]
Strict = Annotated[bool, _flag(_NAVIGATION, "Fail instead of warning.", "--strict")]

Destripe = Annotated[
    bool, _flag(_STRIPES, "Remove significant stripes and repair defects first.", "--destripe/--no-destripe")
]
Stripes = Annotated[
    Literal["auto", "rows", "columns"], _flag(_STRIPES, "Which way they run. The default is to detect it.")
]
Period = Annotated[int | None, _flag(_STRIPES, "The detectors of one scan; 1 if none recurs.", min=1, metavar="N")]
StripeMethod = Annotated[
    Literal["auto", "polynomial-gain", "polynomial-offset", "aperture-gain", "aperture-offset", "adaptive"],
    _flag(_STRIPES, "auto, or a method of Gektin et al. 2011.", "--method"),
]
Aperture = Annotated[tuple[int, int], _flag(_STRIPES, "For the paper's methods: 11 257.", metavar="DETECTORS SAMPLES")]
Degree = Annotated[int, _flag(_STRIPES, "For the polynomial methods: 2.", metavar="N")]
Repair = Annotated[bool, _flag(_STRIPES, "Mend defective lines and impulses.", "--repair/--no-repair")]
StoredCorrections = Annotated[
    str | None, _flag(_STRIPES, "Apply these, and measure nothing.", "--corrections", metavar="FILE")
]
Lasting = Annotated[bool, _flag(_STRIPES, "They are from another frame: apply only what lasts.", "--lasting")]
SaveCorrections = Annotated[
    Path | None, _flag(_OUTPUT, "Store the corrections in a .nc file.", "--save-corrections", metavar="FILE")
]
Quality = Annotated[Path | None, _flag(_OUTPUT, "Write a mask of the repaired pixels.", metavar="FILE")]

Cold = Annotated[
    str, _flag(_THERMAL, "The input's columns that see the cold source, or a file.", metavar="START:STOP|FILE")
]
Hot = Annotated[str, _flag(_THERMAL, "The same for the hot source.", metavar="START:STOP|FILE")]
SourceValues = Annotated[
    tuple[float, float] | None, _flag(_THERMAL, "What the sources should read.", metavar="COLD HOT")
]
RowOffsets = Annotated[
    list[str] | None,
    _flag(_THERMAL, "Where a band's first pixel lies; once for each.", "--offset", metavar="ROW,COLUMN"),
]
LineOffsets = Annotated[
    list[str] | None,
    _flag(
        _THERMAL, "Where an image's first pixel lies; once for each. Or auto.", "--offset", metavar="ROW,COLUMN|auto"
    ),
]
Factor = Annotated[int, _flag(_THERMAL, "Rows of the result for each of the input: 2.", metavar="N")]

Base = Annotated[
    str, _flag(_BANDS, "The band that stays: a name, or a number from 1. The default is the first.", metavar="BAND")
]
BandModel = Annotated[Literal["smooth", "mesh", "affine"], _flag(_BANDS, "The default is smooth.", "--model")]
Search = Annotated[int, _flag(_BANDS, "How far to look: 1024.", metavar="PIXELS")]
Relief = Annotated[int, _flag(_BANDS, "How far relief and wobble may reach: 16.", metavar="PIXELS")]
Tolerance = Annotated[float, _flag(_BANDS, "For the mesh, and for a warning: 0.5.", metavar="PIXELS")]
Rates = Annotated[str | None, _flag(_BANDS, "Angular rates: line,roll,pitch.", metavar="CSV")]
TiePoints = Annotated[Path | None, _flag(_OUTPUT, "Write the tie points, with their reasons.", metavar="FILE")]
Coregister = Annotated[
    str | None,
    _flag(_BANDS, "Bring the other bands onto this one. A pass gets that unless you give none.", metavar="BAND"),
]

Colour = Annotated[str | None, _flag(_COLOUR, "A name, or a number from 1.", metavar="BAND")]
ColourMethod = Annotated[
    Literal["auto", "weighted", "modulation", "paper", "chroma", "plain"],
    _flag(_COLOUR, "By default, what suits the bands.", "--method"),
]
BlurSize = Annotated[int | None, _flag(_COLOUR, "The odd side of the colours' blur.", metavar="PIXELS")]
Sensitivities = Annotated[str | None, _flag(_COLOUR, "wavelength, and a column for each band.", metavar="CSV")]

Reference = Annotated[str | None, _flag(_REGISTRATION, "An image on a map, or a mosaic.", "--reference", metavar="REF")]
ReferenceAccuracy = Annotated[
    float, _flag(_REGISTRATION, "The reference's own RMSE, to include in the stated accuracy.", metavar="METRES")
]
ControlPoints = Annotated[
    str | None, _flag(_REGISTRATION, "Ground control points: CSV, GeoJSON or QGIS .points.", "--gcps", metavar="FILE")
]
CheckPoints = Annotated[
    str | None, _flag(_REGISTRATION, "Points of the same kind that only score the result.", metavar="FILE")
]
PointsCrs = Annotated[
    str | None, _flag(_REGISTRATION, "The CRS of the points' x and y, if their file states none.", metavar="CRS")
]
KeepResolution = Annotated[
    bool, _flag(_GRID, "Leave each band at its own resolution, in a .zarr or .nc.", "--keep-resolution")
]
StrictBands = Annotated[bool, _flag(_BANDS, "Fail if any band cannot be aligned.", "--strict")]
MosaicModel = Annotated[
    Literal["auto", "none", "shift", "affine", "local", "average"],
    _flag(_REGISTRATION, "The default is the simplest that fits. none trusts the georeferencing.", "--model"),
]
KeptVersions = Annotated[int, _flag(_OUTPUT, "How many of the newest versions stay: 1.", metavar="N")]
ExpireBefore = Annotated[str | None, _flag(_OUTPUT, "Expire only what was written before this time.", metavar="ISO")]
SceneModel = Annotated[
    Literal["auto", "shift", "affine", "local", "average"],
    _flag(_REGISTRATION, "The default is the simplest that fits.", "--model"),
]
MatchBand = Annotated[
    str | None, _flag(_REGISTRATION, "The band to compare: a name, or a number from 1.", metavar="BAND")
]
SceneSearch = Annotated[
    int | None, _flag(_REGISTRATION, "How far to look. The default is half the overlap.", metavar="PIXELS")
]
GeoreferenceOnly = Annotated[
    bool, _flag(_REGISTRATION, "Keep the pixels, and rewrite their place.", "--georeference-only")
]
AccuracyMap = Annotated[Path | None, _flag(_OUTPUT, "Write each pixel's expected error.", metavar="FILE")]
DisplacementMap = Annotated[Path | None, _flag(_OUTPUT, "Write how far off each pixel was.", metavar="FILE")]
HeightCorrection = Annotated[Path | None, _flag(_OUTPUT, "Write the metres to add to the DEM.", metavar="FILE")]
OptionalOutput = Annotated[
    Path | None, _flag(_OUTPUT, "A .tif, .zarr, .nc or .png file.", "--output", "-o", metavar="OUT")
]

MosaicPath = Annotated[Path, Argument(metavar="MOSAIC", help="The mosaic's folder.", show_default=False)]
Scenes = Annotated[
    list[str], Argument(metavar="SCENE", help="A file for each, or a quoted pattern.", show_default=False)
]
CloudMasks = Annotated[
    list[str] | None, _flag(_INPUT, "Not 0 under cloud; one for each scene.", "--cloud-mask", metavar="FILE")
]
Accuracy = Annotated[
    float | None, _flag(_REGISTRATION, "Refuse a scene whose overlap is less sure than this: 1.", metavar="PIXELS")
]
Brightness = Annotated[bool, _flag(_REGISTRATION, "Even out brightness and colour.", "--brightness/--no-brightness")]
Feather = Annotated[int, _flag(_REGISTRATION, "The seam's width: 32.", metavar="PIXELS")]

RecipeFile = Annotated[Path, Argument(metavar="RECIPE.toml", help="Inputs, steps and outputs.", show_default=False)]
Watch = Annotated[bool, _flag(_RUNNING, "Go on taking files as they arrive.", "--watch")]
Start = Annotated[str | None, _flag(_INPUT, "Only frames from this time on (UTC).", metavar="ISO")]
End = Annotated[str | None, _flag(_INPUT, "Only frames before this time.", metavar="ISO")]
Redo = Annotated[
    list[str] | None,
    _flag(
        _RUNNING,
        "Make frames again: all, a status such as predicted, a name or pattern, or older[:VERSION].",
        metavar="WHICH",
    ),
]
DryRun = Annotated[bool, _flag(_RUNNING, "List what would be made, and why. Write nothing.", "--dry-run")]
LogFormat = Annotated[Literal["text", "json"], _flag(_RUNNING, "Of the log on standard error. The default is text.")]
MetricsAddress = Annotated[
    str | None,
    _flag(_RUNNING, "Serve /metrics, /health and /ready. A port alone is on loopback.", metavar="[HOST:]PORT"),
]
AllFrames = Annotated[bool, _flag(_OUTPUT, "List every frame, and not only the latest 200.", "--all")]
FrameChoice = Annotated[
    list[str] | None, Argument(metavar="WHICH", help="Statuses, names or patterns. By default all.", show_default=False)
]
ForgetBefore = Annotated[str | None, _flag(_INPUT, "Only frames that were last worked on before this.", metavar="ISO")]
CampaignReport = Annotated[
    Path | None, _flag(_OUTPUT, "Write a .html summary, or a .json or .csv table.", "--report", metavar="FILE")
]
PictureOutput = Annotated[Path, _flag(_OUTPUT, "A .png or .jpg file.", "--output", "-o", metavar="OUT")]
PreviewSize = Annotated[int, _flag(_OUTPUT, "The most pixels along the longer side: 800.", metavar="PIXELS")]

Smear = Annotated[
    str | None, _flag(_BLUR, "The length of a straight smear. auto finds it and its angle.", metavar="PIXELS|auto")
]
Defocus = Annotated[str | None, _flag(_BLUR, "The radius of a disk-shaped blur, in pixels.", metavar="RADIUS|auto")]
Angle = Annotated[float, _flag(_BLUR, "Its direction, from increasing column towards increasing row.", metavar="DEG")]
Tdi = Annotated[int | None, _flag(_BLUR, "Predict the smear of a raw push-broom with so many stages.", metavar="N")]
Psf = Annotated[str | None, _flag(_BLUR, "A point spread function, centred in its image.", metavar="FILE")]
PointSources = Annotated[str | None, _flag(_BLUR, "Estimate that from the stars in this image.", metavar="FILE")]
Match = Annotated[str | None, _flag(_BLUR, "Take the sharpness of this image instead.", metavar="FILE")]
BlurMethod = Annotated[Literal["auto", "paper"], _flag(_BLUR, "auto, or the filters of Egoshkin 2019.", "--method")]
Noise = Annotated[float | None, _flag(_BLUR, "The noise's standard deviation, if it is known.", metavar="SIGMA")]
FilterQuality = Annotated[float, _flag(_BLUR, "The paper's mu: 1.", metavar="MU")]
FusionMethod = Annotated[
    Literal["auto", "polynomial", "spectral", "weighted"], _flag(_THERMAL, "The default is kriging.", "--method")
]
Fuse = Annotated[bool, _flag(_BANDS, "Fuse the staggered lines of raw scans first.", "--fuse")]

HistoryFile = Annotated[Path, Argument(metavar="FILE", help="A history made with --history.", show_default=False)]
Predict = Annotated[str | None, _flag(_NAVIGATION, "Give the forecast for this time (UTC).", metavar="ISO")]
Smooth = Annotated[bool, _flag(_NAVIGATION, "Improve each frame by those before and after it.", "--smooth")]
Forecast = Annotated[
    Literal["auto", "carry", "sinusoid", "linear"], _flag(_NAVIGATION, "The default is a Kalman filter.", "--method")
]

InstrumentName = Annotated[
    str, Argument(metavar="INSTRUMENT", help="A preset, such as msu-gs or apt, or a TOML file.", show_default=False)
]
Instrument = Annotated[str, _flag(_INPUT, "A preset's name, or a TOML file.", "--instrument", metavar="NAME|FILE")]
OtherInstrument = Annotated[
    str | None, _flag(_TELEMETRY, "An instrument in place of the acquisition's own.", "--instrument", metavar="FILE")
]
OrbitFile = Annotated[
    str | None, _flag(_TELEMETRY, "time,x,y,z and perhaps vx,vy,vz; SP3; or a Sentinel's.", "--orbit", metavar="FILE")
]
Tle = Annotated[str | None, _flag(_TELEMETRY, "The orbit as two-line elements.", "--tle", metavar="FILE")]
Attitude = Annotated[str | None, _flag(_TELEMETRY, "time,roll,pitch,yaw or time,qx,qy,qz,qw.", metavar="CSV")]
Frame = Annotated[
    Literal["earth", "inertial"], _flag(_TELEMETRY, "Of state vectors and quaternions. The default is Earth-fixed.")
]
Ut1 = Annotated[float, _flag(_TELEMETRY, "UT1 - UTC, for a TLE or the inertial frame.", "--ut1-utc", metavar="SECONDS")]
Scans = Annotated[
    str | None,
    _flag(_TELEMETRY, "A row a scan: any of time, sweep_1, sweep_2... and step_1...", "--scans", metavar="CSV"),
]
LookAngles = Annotated[
    str | None, _flag(_INPUT, "A push-broom's table: along, across, and perhaps detector and channel.", metavar="CSV")
]
AsAcquired = Annotated[bool, _flag(_INPUT, "Reverse scans are in order of time; turn them round.", "--as-acquired")]

OrbitKind = Annotated[
    Literal["geostationary", "elliptical", "low"] | None, _flag(_SIMULATION, "The default suits the instrument.")
]
Overhead = Annotated[float, _flag(_SIMULATION, "The longitude under the satellite. The default is 76.", metavar="DEG")]
ScanCount = Annotated[int | None, _flag(_SIMULATION, "How many scans, or lines of a strip.", metavar="N")]
Reduction = Annotated[int, _flag(_SIMULATION, "Make the pixels N times as large.", metavar="N")]
Faults = Annotated[
    list[str] | None,
    _flag(
        _SIMULATION,
        "all, none, or any of pointing, drift, wobble, mirror, offsets, stripes, noise, cloud and lost, with commas, "
        "each perhaps with =SIZE. The default is pointing,drift,noise,cloud.",
        metavar="LIST",
    ),
]
Seed = Annotated[int, _flag(_SIMULATION, "Chooses the faults' values and the clouds.", metavar="N")]

Pixel = Annotated[tuple[float, float] | None, _flag(_INPUT, "Find this pixel on the ground.", metavar="ROW COLUMN")]
Point = Annotated[tuple[float, float] | None, _flag(_INPUT, "Find this point in the image.", metavar="X Y")]
GroundHeight = Annotated[float | None, _flag(_INPUT, "The ground's height above the ellipsoid.", metavar="METRES")]

Crs = Annotated[str | None, _flag(_GRID, "An EPSG code, a PROJ string or WKT.", "--crs", metavar="CRS")]
Resolution = Annotated[float | None, _flag(_GRID, "The pixel size, in the CRS's units.", metavar="SIZE")]
Bounds = Annotated[
    tuple[float, float, float, float] | None, _flag(_GRID, "In the CRS's units.", metavar="WEST SOUTH EAST NORTH")
]
Rpc = Annotated[str | None, _flag(_INPUT, "The image's RPC, if GDAL does not find it.", "--rpc", metavar="FILE")]
Dem = Annotated[
    str | None,
    _flag(_GRID, "For an RPC or raw scans: the ground's height above the ellipsoid.", "--dem", metavar="FILE|METRES"),
]
Geoid = Annotated[
    str | None, _flag(_GRID, "The geoid's height, if the DEM is measured from it.", metavar="FILE|METRES")
]
Like = Annotated[str | None, _flag(_GRID, "Use this file's grid.", metavar="FILE")]
Resampling = Annotated[
    Literal["auto", "nearest", "bilinear", "cubic", "lanczos", "average", "mode", "min", "max"],
    _flag(_GRID, "The default is bilinear, or nearest for classes."),
]

Output = Annotated[Path, _flag(_OUTPUT, "A .tif, .zarr, .nc or .png file.", "--output", "-o", metavar="OUT")]
RawOutput = Annotated[Path, _flag(_OUTPUT, "A .zarr or .nc file.", "--output", "-o", metavar="OUT")]
Folder = Annotated[Path, _flag(_OUTPUT, "The folder to write into.", "--output", "-o", metavar="DIR")]
Dtype = Annotated[
    Literal["uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64"] | None,
    _flag(_OUTPUT, "The stored type. The default is the input's."),
]
Overlay = Annotated[Literal["coasts"] | None, _flag(_OUTPUT, "Draw shorelines and a graticule on a .png output.")]
Overwrite = Annotated[bool, _flag(_OUTPUT, "Replace outputs that exist.", "--overwrite")]
Report = Annotated[Path | None, _flag(_OUTPUT, "Write a .json or .html report.", metavar="FILE")]
Json = Annotated[bool, _flag(_OUTPUT, "Print the result as JSON.", "--json")]

Scheduler = Annotated[str | None, _flag(_RUNNING, "Run on this Dask scheduler.", metavar="ADDRESS")]
Workers = Annotated[int | None, _flag(_RUNNING, "Run on a local cluster of N processes.", min=1, metavar="N")]
Quiet = Annotated[bool, _flag(_RUNNING, "Print only warnings and errors.", "--quiet")]
Debug = Annotated[bool, _flag(_RUNNING, "Show the traceback of a failure.", "--debug")]

_CALIBRATION = "Calibration"
Tables = Annotated[list[str], Argument(metavar="TABLE", help="One for each sensor.", show_default=False)]
Runs = Annotated[str, Argument(metavar="RUNS", help="run,encoder,goniometer and perhaps time.", show_default=False)]
Frames = Annotated[list[str], Argument(metavar="FRAME", help="One for each turn of the stand.", show_default=False)]
TableOutput = Annotated[Path, _flag(_OUTPUT, "The CSV file to write.", "--output", "-o", metavar="FILE")]
InstrumentOutput = Annotated[Path, _flag(_OUTPUT, "The TOML file to write.", "--output", "-o", metavar="FILE")]
Step = Annotated[float | None, _flag(_OUTPUT, "Write a state this often, not at the fixes' times.", metavar="SECONDS")]
Vehicle = Annotated[str | None, _flag(_INPUT, "Which satellite of an SP3 file.", metavar="ID")]
Gyros = Annotated[str, _flag(_INPUT, "time,wx,wy,wz in degrees a second.", metavar="CSV")]
Order = Annotated[Literal["xyzw", "wxyz"] | None, _flag(_INPUT, "Of quaternions whose columns are only numbered.")]
Direction = Annotated[
    Literal["to-frame", "from-frame"],
    _flag(_INPUT, "How quaternions turn a tracker's vectors. The default is to-frame."),
]
TrackerFrame = Annotated[Literal["inertial", "earth"], _flag(_INPUT, "Of the quaternions. The default is inertial.")]
Mounting = Annotated[
    tuple[float, float, float], _flag(_INPUT, "The first tracker's degrees on the platform.", metavar="ROLL PITCH YAW")
]
Holes = Annotated[str, _flag(_CALIBRATION, "i,j,along,across: surveyed holes, in degrees.", metavar="CSV")]
Stand = Annotated[str | None, _flag(_CALIBRATION, "along,across: the stand's degrees for each frame.", metavar="CSV")]
Reach = Annotated[int, _flag(_CALIBRATION, "How far off the instrument may be. The default is 6.", metavar="PIXELS")]

_RADAR = "Radar"
Phase = Annotated[str, Argument(metavar="PHASE", help="Wrapped radians, or an interferogram.", show_default=False)]
Primary = Annotated[str, Argument(help="The radar image whose geometry is kept.", show_default=False)]
Secondary = Annotated[str, Argument(help="The other image of the pair.", show_default=False)]
Coherence = Annotated[str | None, _flag(_INPUT, "Coherence from 0 to 1, on the phase's pixels.", metavar="FILE")]
Ambiguity = Annotated[float | None, _flag(_RADAR, "The height that adds one cycle. It goes with --dem.", metavar="M")]
NeededDem = Annotated[str, _flag(_INPUT, "A DEM in any CRS.", "--dem", metavar="FILE")]
CoarseDem = Annotated[str | None, _flag(_INPUT, "A DEM: on a map, or on the phase's pixels.", "--dem", metavar="FILE")]
LookCount = Annotated[float | None, _flag(_RADAR, "Looks in a pixel. The default is 5.", "--looks", metavar="N")]
Looks = Annotated[tuple[int, int], _flag(_RADAR, "Pixels to average. The default is 3 2.", metavar="ROWS COLUMNS")]
Goldstein = Annotated[float, _flag(_RADAR, "Goldstein's filter, from 0 (the default) to 1.", metavar="ALPHA")]
UnwrapMethod = Annotated[Literal["auto", "paper"], _flag(_RADAR, "The default, or the paper's least squares.")]
Congruent = Annotated[bool, _flag(_RADAR, "Add only whole cycles, and do not denoise.", "--congruent")]
Details = Annotated[Path | None, _flag(_OUTPUT, "Also write components, quality and any heights.", metavar="FILE")]
Baseline = Annotated[float, _flag(_RADAR, "Across the line of sight. The default is 150.", metavar="METRES")]
PairCoherence = Annotated[float, _flag(_RADAR, "From 0 to 1. The default is 0.85.", metavar="GAMMA")]
RadarSize = Annotated[int, _flag(_RADAR, "Rows and columns. The default is 768.", metavar="PIXELS")]
Timing = Annotated[
    tuple[float, float, float, float],
    _flag(_RADAR, "In seconds and metres.", metavar="LINE_INTERVAL NEAR_RANGE RANGE_SPACING WAVELENGTH"),
]
LookSide = Annotated[Literal["right", "left"], _flag(_RADAR, "Where the radar looks. The default is right.")]
