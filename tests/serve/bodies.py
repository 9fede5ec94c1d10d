"""Request bodies for the rows of one small table, and a reader for /metrics."""

from prometheus_client.parser import text_string_to_metric_families

from tests.support import table_rows

ROWS = table_rows(400)


def features(at):
    return {name: cell for name, cell in ROWS[at % len(ROWS)].items() if name != "y"}


def asking(*places, **more):
    return {"rows": [{"id": f"r{at}", "features": features(at)} for at in places], **more}


def telling(*places):
    return {"rows": [{"id": f"r{at}", "label": ROWS[at % len(ROWS)]["y"]} for at in places]}


def figures(client):
    families = text_string_to_metric_families(client.get("/metrics").text)
    return {
        " ".join([sample.name.removeprefix("torch_omni_"), *sample.labels.values()]): sample.value
        for family in families
        for sample in family.samples
    }
