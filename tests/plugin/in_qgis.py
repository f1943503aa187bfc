"""Runs on QGIS's Python: starts QGIS, loads the plugin as QGIS does, and runs each script that arrives as JSON."""

import json
import os
import sys
import textwrap
import traceback

import qgis.core
import qgis.utils
from qgis.core import (
    QgsApplication,
    QgsProcessingAlgRunnerTask,
    QgsProcessingContext,
    QgsProcessingFeedback,
    QgsProject,
)
from qgis.PyQt.QtCore import QEventLoop, Qt


class Log(QgsProcessingFeedback):
    """Keeps what the dialog would show. It cancels once the progress reaches `cancel_at` percent."""

    def __init__(self, cancel_at=None):
        super().__init__(False)
        self.cancel_at = cancel_at
        self.record = {"info": [], "warnings": [], "errors": [], "progress": []}
        self.progressChanged.connect(self.moved, Qt.ConnectionType.DirectConnection)

    def moved(self, percent):
        self.record["progress"].append(percent)
        if self.cancel_at is not None and percent >= self.cancel_at:
            self.cancel()

    def pushInfo(self, text):
        self.record["info"].append(text)

    def pushFormattedMessage(self, html, text):
        self.pushInfo(text)

    def pushWarning(self, text):
        self.record["warnings"].append(text)

    def reportError(self, text, fatalError=False):
        self.record["errors"].append(text)


def run(name, parameters, cancel_at=None):
    """Check the parameters, then run on a worker thread, as the dialog does. `refused` is the check's complaint."""
    algorithm = QgsApplication.processingRegistry().createAlgorithmById(f"rbfpu:{name}")
    context, log = QgsProcessingContext(), Log(cancel_at)
    context.setProject(QgsProject.instance())
    is_valid, complaint = algorithm.checkParameterValues(parameters, context)
    outcome = {"ok": False, "refused": complaint, "results": {}, **log.record}
    if is_valid:
        task, loop = QgsProcessingAlgRunnerTask(algorithm, parameters, context, log), QEventLoop()
        task.executed.connect(lambda ok, results: (outcome.update(ok=ok, results=results), loop.quit()))
        QgsApplication.taskManager().addTask(task)
        loop.exec()
    return outcome


def main():
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # whatever QGIS prints stays out of the replies
    application = QgsApplication([], True)
    application.initQgis()
    sys.path[:1] = [sys.argv[1], os.path.join(QgsApplication.pkgDataPath(), "python", "plugins")]  # noqa: PTH118
    import processing
    from processing.core.Processing import Processing

    Processing.initialize()
    for prelude in sys.argv[2:]:
        exec(prelude, {"sys": sys})
    qgis.utils.plugin_paths = [sys.argv[1]]
    qgis.utils.updateAvailablePlugins()
    assert qgis.utils.loadPlugin("rbfpu") and qgis.utils.startProcessingPlugin("rbfpu")
    for line in sys.stdin:
        message = json.loads(line)
        names = vars(qgis.core) | {"run": run, "Log": Log, "processing": processing, "sys": sys} | message["names"]
        try:
            exec(textwrap.dedent(message["code"]), names)
            reply = {"answer": names.get("answer")}
        except Exception:
            reply = {"traceback": traceback.format_exc()}
        print(json.dumps(reply, default=str), file=replies, flush=True)
        QgsProject.instance().clear()


if __name__ == "__main__":
    main()
