#pragma once

#if defined(_WIN32)
#define INHMM_EXPORT extern "C" __declspec(dllexport)
#else
#define INHMM_EXPORT extern "C" __attribute__((visibility("default")))
#endif
