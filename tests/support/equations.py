import ctypes

from softgauge.equations.derivatives import jacobian


def derivative(root, name):
    return jacobian([root], [name])[0][0]


def call_once(address, memory):
    ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address)(memory.ctypes.data)
