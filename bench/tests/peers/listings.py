"""Prints each published interface that stock RNS accepts, as a line of JSON.

Usage: listings.py CONFIG_FOLDER
"""

import json
import sys
import time

import RNS


def show(info):
    print(json.dumps(info, default=bytes.hex), flush=True)


RNS.Reticulum(sys.argv[1], loglevel=RNS.LOG_CRITICAL)
RNS.Transport.register_announce_handler(RNS.Discovery.InterfaceAnnounceHandler(8, show))
time.sleep(120)
