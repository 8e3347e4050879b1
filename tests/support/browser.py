"""Configures Debian's Chromium so that it can reach only loopback addresses."""

import os
import shutil

import pytest

QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
QUIET += ["--disable-component-update", "--disable-sync", "--no-proxy-server"]
QUIET += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
# Chromium obeys only the last --disable-features, so this one repeats those that Playwright turns off.
AS_PLAYWRIGHT = (
    "AimEnabled,AvoidCorsURLLoaderRestartOnRedirect,AvoidUnnecessaryBeforeUnloadCheckSync,"
    "DestroyProfileOnBrowserClose,HttpsFirstBalancedModeAutoEnable,HttpsUpgrades,LensOverlay,MediaRouter,"
    "NetworkTimeServiceQuerying,OptimizationHints,PaintHolding,PreconnectToSearch,"
    "SuppressFullscreenFromUnfocusedView,ThirdPartyStoragePartitioning"
)
# These start renderers that no test sees, which take most of the processor time of opening a window.
UNSEEN = (
    "PreloadTopChromeWebUI,SpareRendererForSitePerProcess,"
    "WebUIOmniboxAimPopup,WebUIOmniboxFullPopup,WebUIOmniboxPopup"
)
QUIET += [f"--disable-features={AS_PLAYWRIGHT},{UNSEEN}"]
HOSTILE = '</q></td></table><script>document.title="x"</script><img src=x onerror=alert(1)>{{ 7*7 }}&amp;'


def installed(program):
    found = shutil.which(program)
    if found is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is not installed")
    return found


def headless_chromium():
    """Prefers Chromium's headless shell, which has the same engine and spends no time on a window's frame."""
    return shutil.which("chromium-headless-shell") or installed("chromium")
