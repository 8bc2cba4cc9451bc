"""NVIDIA DeepStream's full and minimal schemas, as native messages.

A tracker's ids are its sensor's own, so an object is named `sensor/id`. Both schemas come out with
the full one's `sensor` and `object`, for a mapping to reach.
"""

from typing import Any

from forceagg.contract import limits
from forceagg.contract.errors import InputError, quoted
from forceagg.contract.fields import as_name, as_number
from forceagg.formats.values.parsing import NO_IDS, bounded

Message = dict[str, Any]

_NOT_CLASSES = frozenset(
    (
        *("bbox", "bbox3d", "location", "coordinate", "pose", "pose2D", "pose3D", "embedding"),
        *("signature", "gaze", "lipActivity", "info", "analytics"),
    )
)
_ATTRIBUTES = {
    "vehicle": ("type", "make", "model", "color", "license", "licenseState"),
    "person": ("gender", "age", "hair", "cap", "apparel"),
}
_LABEL_KEYS = ("label", "class_name", "category_name", "class", "category", "cls")
"""Of these, the first whose value the catalogue knows is the label."""


def is_deepstream(message: Message) -> bool:
    full = "sensor" in message and isinstance(message.get("object"), dict)
    return full or ("sensorId" in message and isinstance(message.get("objects"), list))


def detections(message: Message) -> list[Message | InputError]:
    """Any other message, such as an assignment, is passed on as it is. Raises `InputError`."""
    if "object_id" in message or not is_deepstream(message):
        return [message]
    sensor = message.get("sensor", {"id": message.get("sensorId")})
    sensor_id = as_name(sensor.get("id") if isinstance(sensor, dict) else None)
    if not sensor_id:
        raise InputError("sensor.id", "is required")
    listed = [message["object"]] if "object" in message else message.get("objects")
    outer = {key: value for key, value in message.items() if key not in ("objects", "object")}
    outer |= {"sensor": sensor, "source": sensor_id, "time": outer.pop("@timestamp", None)}
    found: list[Message | InputError] = []
    for position, item in enumerate(bounded("objects", listed, limits.DETECTIONS)):
        try:
            detected, labels = (item, []) if isinstance(item, dict) else _from_minimal(item)
            choices = dict(zip(_LABEL_KEYS, labels, strict=False))
            found.append(outer | _native(detected, sensor_id) | choices)
        except InputError as error:
            found.append(error.within(f"objects[{position}]"))
    return found


def _native(detected: Message, sensor_id: str) -> Message:
    name = as_name(detected.get("id"))
    object_id = name if not name or name in NO_IDS else f"{sensor_id}/{name}"
    classes = [
        key for key, value in detected.items() if type(value) is dict and key not in _NOT_CLASSES
    ]
    attributes = detected[classes[0]] if classes else {}
    label = attributes.get("type") or detected.get("type") or next(iter(classes), None)
    message = {"object_id": object_id, "id": name, "object": detected, "label": label}
    message["confidence"] = attributes.get("confidence", detected.get("confidence"))
    if isinstance(location := detected.get("location"), dict):
        message |= {"lat": location.get("lat"), "lon": location.get("lon")}
    return message | {key: attributes for key in classes[:1] if key in _ATTRIBUTES}


def _is_confidence(cell: str) -> bool:
    number = as_number(cell)
    return number is not None and -1 < number <= 1


def _from_minimal(text: object) -> tuple[Message, list[str]]:
    """`id|left|top|right|bottom|class`, then perhaps `|#|`, some values, and a confidence.

    An event's values are the attributes of its class. A frame's are the labels of any number of
    classifiers. This gives the object as the full schema has it, and the labels to choose among.
    """
    head, *sections = str(text).split("|#|")
    cells = head.split("|")
    if not isinstance(text, str) or len(cells) < 6:
        raise InputError("", f"must be id|left|top|right|bottom|class, not {quoted(text)}")
    kind = cells[5].lower() if cells[5].lower() in _ATTRIBUTES else cells[5]
    names, values = _ATTRIBUTES.get(kind, ()), sections[0].split("|") if sections else []
    # Later versions put a pose or an embedding between the attributes and the confidence.
    rest = sections[-1].split("|") if len(sections) > 1 else values[len(names) :] or cells[6:]
    if values and not rest and _is_confidence(values[-1]):
        values, rest = values[:-1], values[-1:]
    elif len(sections) == 1 and len(values) > len(names):
        values = values[:-1]
    attributes: Message = dict(zip(names, values, strict=False))
    if rest:
        attributes["confidence"] = as_number(rest[-1])
    are_attributes = len(values) == len(names)
    labels = [] if are_attributes else [*filter(None, values[: len(_LABEL_KEYS) - 1]), cells[5]]
    return {"id": cells[0], "bbox": cells[1:5], kind: attributes}, labels
