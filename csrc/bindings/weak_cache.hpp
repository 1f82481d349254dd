// Shares an object among all who ask with an equal key, for as long as any of them holds it.
#pragma once

#include <map>
#include <memory>
#include <mutex>

namespace diffmpc {

template <class Key, class T>
class WeakCache {
 public:
  // Never destroyed, as XLA's threads may outlive static destructors.
  static WeakCache& instance() {
    static auto* const cache = new WeakCache;
    return *cache;
  }

  // `make` returns a std::unique_ptr<T>. It may be slow, so it runs outside the lock.
  template <class Make>
  std::shared_ptr<const T> get(const Key& key, Make make) {
    if (auto found = find(key)) return found;
    std::unique_ptr<const T> made = make();
    const std::shared_ptr<const T> fresh(made.release(), [this](const T* object) {
      forget_expired();
      delete object;
    });
    const std::lock_guard lock(mutex_);
    std::weak_ptr<const T>& entry = entries_[key];
    if (auto rival = entry.lock()) return rival;
    entry = fresh;
    return fresh;
  }

 private:
  std::shared_ptr<const T> find(const Key& key) {
    const std::lock_guard lock(mutex_);
    const auto entry = entries_.find(key);
    return entry == entries_.end() ? nullptr : entry->second.lock();
  }

  // Keys may be large, so they go with their objects.
  void forget_expired() {
    const std::lock_guard lock(mutex_);
    std::erase_if(entries_, [](const auto& entry) { return entry.second.expired(); });
  }

  std::mutex mutex_;
  std::map<Key, std::weak_ptr<const T>> entries_;
};

}  // namespace diffmpc
